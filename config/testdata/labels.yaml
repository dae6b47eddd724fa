# A label of each kind.
proxy.aliases: wiki,db
proxy.idle_timeout: 5m
proxy.stop_after: 1d
proxy.stop_method: pause
proxy.stop_signal: sigint
proxy.max_held: 2000
proxy.show_details: true
proxy.awake_days: mon-fri
proxy.wiki.port: 8080
proxy.wiki.scheme: h2c
proxy.wiki.healthcheck.use_get: true
proxy.wiki.middlewares.rate_limit.average: 10
proxy.wiki.middlewares.cidr_whitelist.allow: 10.0.0.0/8
proxy.#2.port: 15432:5432
proxy.#2.max_silence: 1h30m
sablier.enable: true
sablier.ready_after: 2m
