package proxy_test

import (
	"context"
	"log"
	"net"

	"dormouse/config"
	"dormouse/provider/docker"
	"dormouse/proxy"
	"dormouse/watcher"
)

// A program of your own can let one container sleep, and wake it on request.
func Example() {
	settings := config.DefaultServer()
	engine, err := docker.New(settings.Docker)
	if err != nil {
		log.Fatal(err)
	}
	container, err := engine.Inspect(context.Background(), "wiki")
	if err != nil {
		log.Fatal(err)
	}
	service, faults := config.FromLabels("wiki", map[string]string{"proxy.wiki.port": "80", "proxy.idle_timeout": "5m"}, nil, settings.Defaults)
	if faults.HasErrors() {
		log.Fatal(faults)
	}
	route := &service.Routes[0]
	watched := watcher.New(func(watcher.Event) {}).Add(engine, container, watcher.Spec{Name: "wiki", Sleep: service.Sleep, Routes: []*config.Route{route}})

	p := proxy.New(proxy.Options{})
	p.SetRoutes([]proxy.Route{{Route: route, Service: watched, ServiceName: "wiki", Sleep: service.Sleep}}, true)
	listener, err := net.Listen("tcp", "127.0.0.1:8080")
	if err != nil {
		log.Fatal(err)
	}
	log.Fatal(p.Serve(listener))
}
