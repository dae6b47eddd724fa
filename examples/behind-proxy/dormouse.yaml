# Behind nginx, Caddy or Traefik on the same host, which keeps ports 80 and 443
# and the certificates. Use either way below, or both.
#   dormouse serve --config examples/behind-proxy/dormouse.yaml

# The other proxy passes requests on to this address, with their Host header.
# Containers have proxy.* labels, and dormouse holds a request through the wake.
http: 127.0.0.1:8080
# Only from these is X-Forwarded-For believed, so that guards see the real client.
trusted_proxies: [127.0.0.1/32, "::1/128"]

# Or the other proxy reaches the apps itself, and first asks here, as it would
# ask Sablier. Containers have the label sablier.enable=true. This API has no
# token, so keep it private. docs/sablier.md has the nginx and Caddy side.
sablier: 127.0.0.1:10000
