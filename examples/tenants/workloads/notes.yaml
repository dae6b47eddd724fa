image: notes:1.4
volumes:
  state: {target: /state} # what the app writes here is kept
deploy:
  resources:
    limits: {cpus: 0.5, memory: 256m, pids: 128}
route:
  host: "{tenant}.notes.example.com"
  port: 8080

# A quiet tenant is paused after a minute, and gives its container up after
# thirty. Its next request gets a warm one, with its files in place.
sleep:
  idle_timeout: 1m
  stop_method: pause
pool:
  min_size: 2
  max_size: 50
  idle_timeout: 30m

sync:
  sink:
    type: s3
    bucket: example-notes
    region: eu-west-1
    # endpoint: https://s3.example.com # for a store other than Amazon's
    # Without these two, the usual chain applies: AWS_ variables, ~/.aws, a role.
    access_key_id: ${S3_ACCESS_KEY_ID}
    secret_access_key: ${S3_SECRET_ACCESS_KEY}
  policy: {interval: 1m}
  retention: {keep: 20, keep_daily: 14}
