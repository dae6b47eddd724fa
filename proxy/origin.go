package proxy

import (
	"cmp"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"dormouse/config"
)

// origin is how a request set out, before any trusted proxy passed it on.
type origin struct {
	peer netip.Addr
	// relayed is set where the peer is a trusted proxy.
	relayed bool
	secure  bool
}

func (x *exchange) trust() *config.RealIP { return cmp.Or(x.route.RealIP, &x.settings.Proxies) }

// identify works out who the client is.
func (x *exchange) identify() {
	r := x.request
	peer := addrOf(r.RemoteAddr)
	x.origin, x.visit.From = origin{peer: peer, secure: r.TLS != nil}, peer
	trust := x.trust()
	if x.origin.relayed = trust.From.Contains(peer); x.origin.relayed {
		x.visit.From = clientBehind(trust, peer, r.Header)
		if proto := firstItem(r.Header.Get("X-Forwarded-Proto")); proto != "" {
			x.origin.secure = strings.EqualFold(proto, "https") || strings.EqualFold(proto, "wss")
		}
	}
}

// clientBehind reads the list from its end, since each proxy appends and a
// client can write what it likes at the start. What is no address yields none,
// rather than the proxy's own, which a guard might admit.
func clientBehind(trust *config.RealIP, client netip.Addr, h http.Header) netip.Addr {
	for _, line := range slices.Backward(h[trust.Header]) {
		for _, item := range slices.Backward(strings.Split(line, ",")) {
			item = strings.TrimSpace(item)
			if client = addrOf(item); !client.IsValid() {
				client, _ = netip.ParseAddr(strings.Trim(item, "[]"))
			}
			if client = client.Unmap().WithZone(""); !trust.Recursive || !trust.From.Contains(client) {
				return client
			}
		}
	}
	return client
}

func firstItem(list string) string {
	first, _, _ := strings.Cut(list, ",")
	return strings.TrimSpace(first)
}

func (o origin) scheme() string {
	if o.secure {
		return "https"
	}
	return "http"
}

// client is its address, or nothing if that is not known.
func (x *exchange) client() string {
	if !x.visit.From.IsValid() {
		return ""
	}
	return x.visit.From.String()
}

// describeClient sets the headers that apps trust a proxy with.
func (x *exchange) describeClient(h http.Header) {
	r := x.request
	client, host := x.client(), r.Host
	chain := client
	if x.origin.relayed {
		host = cmp.Or(firstItem(r.Header.Get("X-Forwarded-Host")), host)
		if x.visit.From != x.origin.peer {
			chain = strings.TrimPrefix(client+", "+x.origin.peer.String(), ", ")
		}
	} else if trust := x.trust(); len(trust.From) > 0 {
		hide(h, trust.Header) // the app may believe it too
	}
	values := []string{chain, client, host, x.origin.scheme(), x.port()} // one allocation for all
	for i, name := range [...]string{"X-Forwarded-For", "X-Real-Ip", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Forwarded-Port"} {
		h[name] = values[i : i+1 : i+1]
	}
}

// port is the one that the client dialled, which a published port makes different from ours.
func (x *exchange) port() string {
	r := x.request
	if x.origin.relayed {
		if port := firstItem(r.Header.Get("X-Forwarded-Port")); isPort(port) {
			return port
		}
	}
	if strings.Contains(r.Host, ":") {
		if _, port, _ := net.SplitHostPort(r.Host); isPort(port) {
			return port
		}
	}
	if x.origin.secure {
		return "443"
	}
	return "80"
}

func isPort(s string) bool {
	_, err := strconv.ParseUint(s, 10, 16)
	return err == nil
}

// url is the one that the client asked for.
func (x *exchange) url() string {
	return x.origin.scheme() + "://" + x.request.Host + x.request.URL.RequestURI()
}

// secureURL returns where to send a request that should have come by HTTPS, if this is one.
func (x *exchange) secureURL() string {
	r, https := x.request, x.proxy.https
	if x.origin.secure || x.route.Redirect == config.RedirectNever || https.Port == 0 && x.route.Redirect == config.RedirectByDefault {
		return ""
	}
	host := hostName(r.Host)
	switch {
	case x.route.Redirect == config.RedirectAlways && (https.Port != 0 || x.origin.relayed):
	case https.Port == 0 || x.settings.NoRedirect || !https.Covers(host):
		return ""
	}
	// A client that came to the usual port finds the usual one for HTTPS, whatever we listen on.
	if x.port() != "80" && !x.origin.relayed && https.Port != 443 {
		host += ":" + strconv.Itoa(int(https.Port))
	}
	return "https://" + host + r.URL.RequestURI()
}
