# A host's only proxy, with certificates from Let's Encrypt.
# Point *.example.com at the host, put your own domain and address below, and:
#   dormouse check examples/https/dormouse.yaml
#   dormouse serve --config examples/https/dormouse.yaml
# A container with the label proxy.aliases=wiki is then https://wiki.example.com.
http: ":80" # answers challenges, and redirects the rest
https: ":443"

tls:
  acme:
    email: ops@example.com
    # directory: staging # for a first try, which then uses up no rate limit

    # A host gets its certificate at its first request, if it has a route.
    on_demand_under: [example.com]

    # Or one wildcard for all, which needs no port open to the internet,
    # and keeps the apps' names out of the public certificate logs.
    # domains: ["*.example.com"]
    # dns:
    #   provider: cloudflare
    #   api_token: ${CLOUDFLARE_API_TOKEN}

# What is no container, and never sleeps.
routes:
  nas.example.com: http://192.0.2.7:5000

defaults:
  idle_timeout: 15m
