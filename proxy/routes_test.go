package proxy

import (
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
	"syscall"
	"testing"

	"dormouse/config"
	"dormouse/proxy/internal/guard"
)

func TestHostMatchesWholeNameThenFirstLabel(t *testing.T) {
	routes := newTable([]Route{
		{Route: &config.Route{Alias: "wiki", Scheme: config.HTTP}},
		{Route: &config.Route{Alias: "wiki.example.com", Scheme: config.HTTP}},
		{Route: &config.Route{Alias: "db", Scheme: config.TCP}},
	}, true, 0, guard.NewShared(0, nil))
	for host, want := range map[string]string{
		"wiki": "wiki", "wiki.other.org:8080": "wiki", "WIKI.Example.com.:80": "wiki.example.com",
		"a.wiki.example.com": "", "wikipedia.org": "", "db.example.com": "", "[::1]:80": "", "": "",
	} {
		got := ""
		if route := routes.match(&http.Request{Host: host, URL: new(url.URL)}, New(Options{}).resolve); route != nil {
			got = route.Alias
		}
		equal(t, host+" "+got, host+" "+want)
	}
}

func TestUnknownHostIsNotFoundOnlyOnceRoutesAreComplete(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(hello))
	r.proxy.SetRoutes(nil, false)
	got := r.get("/")
	equal(t, got.status, 503)
	equal(t, got.header.Get("Retry-After"), "2")
	equal(t, receive(t, r.statuses), " 503")
	r.publish()
	equal(t, r.get("/").status, 404)
}

// takePort binds the route's port, as another program would.
func (r *rig) takePort() (io.Closer, error) {
	if r.Scheme == config.UDP {
		return net.ListenPacket("udp", r.Listen())
	}
	return net.Listen("tcp", r.Listen())
}

func TestListenersFollowTheRoutes(t *testing.T) {
	eachStream(t, func(r *rig, _ app) {
		r.publish()
		other, err := r.takePort()
		r.check(err)
		if failed := r.proxy.SetRoutes([]Route{r.Route}, true); !errors.Is(failed[r.Route.Route], syscall.EADDRINUSE) {
			r.Fatalf("with the port taken: %v", failed)
		}
		other.Close()
		r.publish(r.Route)
		c := r.connect().echo("listening again")
		r.publish(r.Route)
		c.echo("undisturbed")
		r.awaitLeases(1)
	})
}

func TestTCPConnectionOutlivesItsRoute(t *testing.T) {
	r := newRig(t, config.TCP, tcpApp(echoBytes))
	c := r.connect().echo("before")
	r.publish()
	c.echo("after")
}
