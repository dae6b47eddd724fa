# A server file. Dormouse needs none, and every key here may be left out.
# Try it:  dormouse serve --config examples/dormouse.yaml
#          curl -H 'Host: files.localhost' http://127.0.0.1:8080/
http: 127.0.0.1:8080

# What services start from, whether declared here or by labels.
defaults:
  wake_timeout: 1m

# Local commands, which sleep and wake as containers do.
services:
  files:
    command: exec python3 -m http.server --bind 127.0.0.1 $PORT
    idle_timeout: 30s
    routes:
      files: {port: 8081}
