# Dormouse on every manager of a Swarm, as one cluster. See docs/swarm.md.
# Try it:  sudo mkdir -p /var/lib/dormouse                (on each manager)
#          docker node update --label-add dormouse.database=true NODE
#          docker network create --driver bridge --scope swarm dormouse-gateway
#          export DORMOUSE_IMAGE=registry.example.com/dormouse DATABASE_PASSWORD=...
#          docker stack deploy -c examples/swarm/stack.yaml edge
#          curl -H 'Host: wiki.example.com' http://NODE/
version: "3.8"

services:
  dormouse:
    image: ${DORMOUSE_IMAGE:?name an image built from the Dockerfile}
    # With no host in --peer, a node gives out its address on the network that leads to the database.
    command: [serve, --database, "postgres://dormouse@database/dormouse", --peer, ":7473"]
    environment:
      DORMOUSE_CONFIG: /etc/dormouse/dormouse.yaml
      PGPASSWORD: ${DATABASE_PASSWORD:?choose a password for PostgreSQL}
    configs:
      - {source: settings, target: /etc/dormouse/dormouse.yaml}
    networks: [apps, cluster, gateway]
    ports: # the routing mesh would hide each client's address
      - {mode: host, published: 80, target: 80}
    volumes:
      # Tenants' containers run on this node's own engine.
      - /var/run/docker.sock:/var/run/docker.sock
      # The node's identity and its tenants' files, at the path that the engine knows them by.
      - /var/lib/dormouse:/var/lib/dormouse
    stop_grace_period: 2m # longer than drain_timeout and snapshot_timeout together
    deploy:
      mode: global
      endpoint_mode: dnsrr
      placement:
        constraints: [node.role == manager] # only a manager can read and scale services
      update_config: {parallelism: 1, delay: 20s}

  database:
    image: postgres:17-alpine
    environment:
      POSTGRES_USER: dormouse
      POSTGRES_PASSWORD: ${DATABASE_PASSWORD}
    networks: [cluster]
    volumes:
      - database:/var/lib/postgresql/data
    deploy:
      endpoint_mode: dnsrr
      placement:
        constraints: [node.labels.dormouse.database == true] # the volume stays on one node

  # Scaled to zero after five minutes without a request, and back to two by the next.
  wiki:
    image: nginx:alpine
    networks: [apps]
    deploy:
      replicas: 2
      endpoint_mode: dnsrr
      labels:
        proxy.aliases: wiki
        proxy.wiki.port: 80
        proxy.idle_timeout: 5m
        proxy.depends_on: redis

  # Deployed asleep. It wakes and sleeps with the wiki.
  redis:
    image: redis:alpine
    networks: [apps]
    deploy:
      replicas: 0
      endpoint_mode: dnsrr

networks:
  apps:
  cluster:
  # Without a bridge, the engine would move dormouse's default route and ports to a
  # tenant's network. A stack file cannot make one.
  gateway:
    name: dormouse-gateway
    external: true

volumes:
  database:

configs:
  settings:
    file: dormouse.yaml
