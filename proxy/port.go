package proxy

import (
	"cmp"
	"strings"

	"dormouse/config"
)

// listenKey identifies the socket of TCP or UDP routes.
type listenKey struct {
	scheme  config.Scheme
	address string
}

// httpsPort stands for the HTTPS listener, which TCP routes may share.
var httpsPort = listenKey{scheme: config.TCP}

// streamKey is what chooses a TCP or UDP route.
type streamKey struct {
	listenKey
	serverName string
}

// port holds the routes of one socket.
type port struct {
	named map[string]*Route // by TLS server name
	other *Route
}

func (t *table) addPort(r *Route, https uint16) {
	key := listenKey{r.Scheme, r.Listen()}
	if len(r.ServerNames) > 0 && (r.ListenPort == 0 || r.ListenPort == https && !r.Bind.IsValid()) {
		key = httpsPort
	}
	if t.ports[key] == nil {
		t.ports[key] = &port{named: map[string]*Route{}}
	}
	for _, name := range r.ServerNames {
		t.ports[key].named[name] = r
	}
	if len(r.ServerNames) == 0 {
		t.ports[key].other = r
	}
}

func (t *table) stream(key streamKey) *Route {
	p := t.ports[key.listenKey]
	if p == nil {
		return nil
	} else if key.serverName == "" {
		return p.other
	}
	_, parent, _ := strings.Cut(key.serverName, ".")
	return cmp.Or(p.named[key.serverName], p.named["*."+parent], p.other)
}
