package probe

import (
	"cmp"
	"context"
	"net"
	"net/http"
	"slices"
	"strings"

	"dormouse/config"
)

// hosts returns the values of the Host header to try, in order. guessed is set if the
// app may well know itself by another name.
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

	changed, changes := req.Header.Clone(), &p.Route.Request
	for _, header := range changes.Set {
		changed.Set(header.Name, p.expand(header.Value, req, from))
	}
	for _, header := range changes.Add {
		changed.Add(header.Name, p.expand(header.Value, req, from))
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

// expand returns a header's value, with the variables among its fragments filled in from req.
func (p *Probe) expand(fragments []config.Fragment, req *http.Request, from net.Addr) string {
	var text strings.Builder
	for _, fragment := range fragments {
		text.WriteString(p.valueOf(fragment, req, from))
	}
	return text.String()
}

// valueOf returns the text of one fragment of a header's value. For variables, the probe
// counts as a client that came by plain HTTP, and that no guard has authenticated.
func (p *Probe) valueOf(fragment config.Fragment, req *http.Request, from net.Addr) string {
	name, port, err := net.SplitHostPort(req.Host)
	if err != nil {
		name, port = req.Host, "80"
	}
	switch fragment.Variable {
	case config.VarMethod:
		return req.Method
	case config.VarScheme:
		return "http"
	case config.VarHost:
		return strings.ToLower(name)
	case config.VarPort:
		return port
	case config.VarAddr:
		return req.Host
	case config.VarPath:
		return req.URL.Path
	case config.VarQuery:
		return req.URL.RawQuery
	case config.VarURI:
		return req.URL.RequestURI()
	case config.VarURL:
		return "http://" + req.Host + req.URL.RequestURI()
	case config.VarRemoteHost:
		address, _, _ := net.SplitHostPort(from.String())
		return address
	case config.VarUpstream:
		return p.Route.Alias
	case config.VarHeader:
		return req.Header.Get(fragment.Text)
	case config.VarArg:
		return req.URL.Query().Get(fragment.Text)
	default:
		return fragment.Text
	}
}
