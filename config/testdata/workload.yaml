# A setting of each kind, in each section.
id: notes
name: Café notes
image: notes:1.4
provider: docker
read_only: true
environment:
  LOG_LEVEL: info
healthcheck:
  test:
    - CMD
    - /check
  interval: 1m30s
  retries: 3
volumes:
  state:
    target: /data
  custom:
    - name: tmp
      target: /tmp
      read_only: false
deploy:
  resources:
    limits:
      cpus: 0.5
      memory: 512m
      pids: 1280
    reservations:
      memory: 64m
route:
  host: "{tenant}.example.com"
  port: 8080
  scheme: h2c
  tenants: any
pool:
  max_size: 20
  warm: created
  idle_timeout: 5m
sleep:
  idle_timeout: 2m
  stop_method: pause
limits:
  max_lifetime: 1d
  on_expiry: renew
  count_traffic: false
hooks:
  post_claim:
    - command: /migrate
      on_error: retry
sync:
  sink:
    type: dir
    path: /srv/notes
  policy:
    interval: 5m
    manual: false
  retention:
    keep_last: 5
  mappings:
    - path: /data/db
      direction: upload
