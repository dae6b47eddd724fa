# Dormouse as a container, on the same network as the apps that it serves.
# Try it:  docker compose -f examples/compose.yaml up -d
#          curl http://wiki.localhost:8080/
#          docker compose -f examples/compose.yaml exec dormouse dormouse status
services:
  dormouse:
    build: ..
    image: dormouse
    restart: unless-stopped
    stop_grace_period: 35s # longer than drain_timeout
    ports:
      - "127.0.0.1:8080:80" # on a real host, "80:80"
      - "127.0.0.1:6380:6380"
    volumes:
      - /var/run/docker.sock:/var/run/docker.sock
      - dormouse:/var/lib/dormouse

  # Paused after a minute without a request, and resumed by the next.
  wiki:
    image: nginx:alpine
    labels:
      proxy.aliases: wiki
      proxy.idle_timeout: 1m
      proxy.stop_method: pause
      proxy.depends_on: redis:service_healthy

  # Woken for the wiki, or by a connection:  redis-cli -p 6380 ping
  redis:
    image: redis:alpine
    healthcheck:
      test: [CMD, redis-cli, ping]
    labels:
      proxy.idle_timeout: 5m
      proxy.redis.scheme: tcp
      proxy.redis.port: "6380:6379"

volumes:
  dormouse:
