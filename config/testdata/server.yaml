# A setting of each kind, in each section.
http: 8080
admin: 127.0.0.1:9281
data: /srv/café
database: postgres://dormouse@db.test:5432/dormouse
peer: 7473
peer_advertise: node1.test:7473
ownership_time: 2m
drain_on_exit: true
trusted_proxies:
  - 10.0.0.0/8
  - 192.0.2.7
log:
  format: json
  level: warn
docker:
  enabled: false
  require_label: team=blue
swarm:
  enabled: true
  require_label: tier=web
cache:
  capacity:
    max_bytes: 512m
    high_watermark: 0.95
backup_sink:
  type: s3
  bucket: backups
  path_style: true
tls:
  acme:
    email: ops@example.com
    on_demand_under:
      - example.com
webhooks:
  - url: https://hooks.test/a
    events:
      - wake
quiet:
  monitor:
    path: /ping
    status: 204
defaults:
  idle_timeout: 5m
  stop_method: pause
  stop_signal: sigint
  max_held: 2000
  awake_days: mon-fri
  awake_hours: 09:00-18:00
routes:
  nas.example.com: http://192.0.2.7:5000
services:
  wiki:
    command: ./wiki
    stop_after: 1d
    sablier:
      enable: true
    routes:
      wiki:
        port: 8081
        healthcheck:
          use_get: true
        middlewares:
          rate_limit:
            average: 10
          cidr_whitelist:
            allow:
              - 10.0.0.0/8
proxmox:
  url: https://pve.test:8006
  token_id: dormouse@pve!wake
  token_secret: none
  guests:
    files:
      vmid: 101
      routes:
        files:
          scheme: https
          port: 8443
