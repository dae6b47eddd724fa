# The server file of stack.yaml.
swarm:
  enabled: true
