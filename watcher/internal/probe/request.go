package probe

import (
	"cmp"
	"context"
	"net"
	"net/http"
	"slices"
	"strings"

	"dormouse/config"
	"dormouse/internal/headervar"
)

// hosts returns the values of the Host header to try: the clients' hosts, and then what it can make of p.Host and the app's address.
// guessed is set if there is no client's host and p.Host is no whole name, so that the app may know itself by another.
func (p *Probe) hosts() (hosts []string, guessed bool) {
	if p.ClientHosts != nil {
		hosts = p.ClientHosts()
	}
	own := []string{p.Address.String()}
	guessed = len(hosts) == 0
	switch {
	case strings.Contains(p.Host, "*"):
		own = append(own, strings.Replace(p.Host, "*", UserAgent, 1))
	case strings.Contains(p.Host, "."):
		own, guessed = []string{p.Host}, false
	case p.Host != "": // a short alias, which stands for any domain
		own = []string{p.Host, p.Address.String()}
	}
	return append(slices.Clip(hosts), own...), guessed
}

// newRequest returns the probe's request for host and path, with the route's header changes applied as they are for a client.
func (p *Probe) newRequest(ctx context.Context, host, path string, from net.Addr) (*http.Request, error) {
	method, scheme := http.MethodHead, "http"
	if p.Route.Health.UseGet {
		method = http.MethodGet
	}
	if p.Route.Scheme == config.HTTPS {
		scheme = "https"
	}
	req, err := http.NewRequestWithContext(ctx, method, scheme+"://"+p.Address.String()+path, nil)
	if err != nil {
		return nil, err
	}
	req.Host = host
	for name, values := range p.Header {
		req.Header[name] = append(req.Header[name], values...)
	}

	variables := p.variables(req, from)
	changed, changes := req.Header.Clone(), &p.Route.Request
	for _, header := range changes.Set {
		changed.Set(header.Name, variables.Expand(header.Value))
	}
	for _, header := range changes.Add {
		changed.Add(header.Name, variables.Expand(header.Value))
	}
	for _, name := range changes.Hide {
		changed.Del(name)
	}
	if hosts := changed["Host"]; hosts != nil {
		req.Host = cmp.Or(hosts[len(hosts)-1], host)
	}
	if changed.Get("User-Agent") == "" {
		changed.Set("User-Agent", UserAgent)
	}
	req.Header = changed
	return req, nil
}

// variables returns the values of the header variables for req. The probe counts as
// a client that came by plain HTTP, and that no guard has authenticated.
func (p *Probe) variables(req *http.Request, from net.Addr) headervar.Values {
	name, port, err := net.SplitHostPort(req.Host)
	if err != nil {
		name, port = req.Host, "80"
	}
	client, _, _ := net.SplitHostPort(from.String())
	return headervar.Values{
		Request: req, Scheme: "http", Host: strings.ToLower(name), Port: port,
		Client: client, Upstream: p.Route.Alias, Header: req.Header.Get,
	}
}
