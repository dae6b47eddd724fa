package e2e

import (
	"fmt"
	"net/http"
	"os/exec"
	"strings"
	"testing"

	"dormouse/internal/testenv"
)

func TestNginxComesBackFromEachStopMethod(t *testing.T) {
	for method, asleep := range map[string]string{"stop": "exited", "pause": "paused", "kill": "exited"} {
		t.Run(method, func(t *testing.T) {
			h := newHost(t, "")
			h.Serve()
			name := h.create("wiki", "proxy.aliases=wiki proxy.idle_timeout=1s proxy.stop_method="+method, nginxImage(t))
			h.AwaitState(name, "napping")
			want(t, h.docker.State(t, name), "created")
			for range 2 {
				contains(t, h.Get("wiki.example.com").Body, "Served by nginx")
				h.awaitContainer(name, asleep)
			}
		})
	}
}

func dig(t *testing.T, port uint16) string {
	t.Helper()
	// One try is one datagram.
	return testenv.Run(t, testenv.Program(t, "dig"), "+short", "+tries=1", "+timeout=60", "-p", fmt.Sprint(port), "@127.0.0.1", "dormouse.test")
}

func TestFirstDatagramWakesDNSServer(t *testing.T) {
	h := newHost(t, "")
	port := testenv.FreePort(t)
	name := h.create("dns", fmt.Sprintf("proxy.idle_timeout=1s proxy.dns.scheme=udp proxy.dns.port=%d:53", port), dnsImage(t), "/bin/sh", "-c", dnsCommand)
	h.Serve()
	for range 2 {
		want(t, dig(t, port), "192.0.2.7")
		h.awaitContainer(name, "exited")
	}
}

const stack = `
version: "2.4"
services:
  dormouse:
    image: %[1]s
    command: [serve, --config, /dormouse.yaml]
    ports: ["%[2]s:80", "127.0.0.1:%[3]d:5353/udp"]
    volumes: [/var/run/docker.sock:/var/run/docker.sock, ./inside.yaml:/dormouse.yaml]
  app:
    image: %[4]s
    command: [-redis, "redis:6379"]
    labels: [%[5]s, proxy.aliases=shop, proxy.idle_timeout=1s, "proxy.depends_on=redis:service_healthy,migrate:service_completed_successfully"]
  redis:
    image: %[6]s
  migrate:
    image: %[6]s
    command: [/redis-cli, -e, -h, redis, incrby, requests, "100"]
    labels: [%[5]s, proxy.exclude=true, "proxy.depends_on=redis:service_healthy"]
  dns:
    image: %[7]s
    command: [/bin/sh, -c, %[8]q]
    labels: [%[5]s, proxy.dns.scheme=udp, "proxy.dns.port=5353:53"]
`

func TestComposeStackWithDormouseInAContainer(t *testing.T) {
	h := newHost(t, "")
	dnsPort := testenv.FreePort(t)
	writeFile(t, h.Dir, "inside.yaml", "docker: {require_label: "+h.Scope+"}")
	compose := newCompose(t, writeFile(t, h.Dir, "compose.yaml", fmt.Sprintf(stack,
		dormouseImage(t), h.HTTP, dnsPort, appImage(t), h.Scope, redisImage(t), dnsImage(t), dnsCommand)))
	compose("up", "--no-start")
	compose("start", "dormouse")
	app, redis := compose("ps", "-a", "-q", "app"), compose("ps", "-a", "-q", "redis")
	testenv.Eventually(t, "dormouse serves", func() bool { return h.Get("nobody").Status == http.StatusNotFound })

	// The app dies unless Redis answers at once. The migration adds 100, and each request 1.
	for _, count := range []string{"101", "202"} {
		want(t, h.Get("shop.example.com"), testenv.Answer{Status: http.StatusOK, Body: "GET / :" + count})
		h.awaitContainer(redis, "exited")
		want(t, h.docker.State(t, app), "exited")
	}

	compose("up", "--no-start", "--force-recreate", "--no-deps", "app")
	want(t, h.Get("shop.example.com"), testenv.Answer{Status: http.StatusOK, Body: "GET / :303"})

	want(t, dig(t, dnsPort), "192.0.2.7") // from here, the socket table is out of sight
	contains(t, h.docker.Do(t, "exec", compose("ps", "-q", "dormouse"), "dormouse", "status"), "shop.*", "redis")
}

// newCompose returns a function that runs Compose on file, in a project that ends with the test.
func newCompose(t *testing.T, file string) func(...string) string {
	t.Helper()
	command := []string{"docker", "compose"}
	if exec.Command("docker", "compose", "version").Run() != nil {
		command = []string{testenv.Program(t, "docker-compose")}
	}
	command = append(command, "--file", file, "--project-name", strings.ReplaceAll(testenv.Unique("stack"), "-", ""))
	compose := func(args ...string) string { return testenv.Run(t, command[0], append(command[1:], args...)...) }
	t.Cleanup(func() { compose("down", "--timeout", "5", "--volumes") })
	return compose
}
