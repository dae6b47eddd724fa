# The server file. /usr/share/doc/dormouse/docs/configuration.md has every key.
# After an edit:  dormouse check && systemctl reload dormouse
# Secrets go in /etc/dormouse/environment, as NAME=value, with mode 0600.
http: ":80"
admin: 127.0.0.1:9280
data: /var/lib/dormouse
workloads: workloads # beside this file

# What services start from, unless their labels say otherwise.
#defaults:
#  idle_timeout: 15m
#  stop_method: pause
