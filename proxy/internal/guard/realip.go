package guard

import (
	"cmp"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"dormouse/config"
	"dormouse/proxy/internal/netutil"
	"dormouse/proxy/internal/uri"
)

// Identify works out the client's address and scheme, which a trusted proxy may report in headers.
// realIP is a route's real_ip middleware. If it is nil, the server's trusted proxies apply.
func (r *Request) Identify(realIP *config.RealIP) {
	r.trust = cmp.Or(realIP, &r.Settings.Proxies)
	r.Client = r.sender()
	r.secure = r.TLS != nil
	r.ViaProxy = r.trust.From.Contains(r.Client)
	if !r.ViaProxy {
		return
	}
	r.Client = clientBehindProxy(r.trust, r.Client, r.Header)
	if proto := FirstItem(r.Header.Get("X-Forwarded-Proto")); proto != "" {
		r.secure = strings.EqualFold(proto, "https") || strings.EqualFold(proto, "wss")
	}
}

// sender returns the address that the request's connection came from, which may be a proxy's.
func (r *Request) sender() netip.Addr { return netutil.AddrOf(r.RemoteAddr) }

// clientBehindProxy returns the client's address from a trusted proxy's header, or the proxy's own address if there is no such
// header. It takes the last item, since a client can write anything at the start, or with trust.Recursive the last that is no
// trusted proxy. An item that is no address yields the zero address, since a guard might admit the proxy's.
func clientBehindProxy(trust *config.RealIP, proxy netip.Addr, h http.Header) netip.Addr {
	client := proxy
	for _, line := range slices.Backward(h[trust.Header]) {
		for _, item := range slices.Backward(strings.Split(line, ",")) {
			item = strings.TrimSpace(item)
			if client = netutil.AddrOf(item); !client.IsValid() {
				client, _ = netip.ParseAddr(strings.Trim(item, "[]"))
			}
			if client = client.Unmap().WithZone(""); !trust.Recursive || !trust.From.Contains(client) {
				return client
			}
		}
	}
	return client
}

// FirstItem returns the first item of a header's comma-separated list.
func FirstItem(list string) string {
	first, _, _ := strings.Cut(list, ",")
	return strings.TrimSpace(first)
}

// SetForwardedHeaders sets X-Real-Ip and the X-Forwarded headers in h, to tell an app or an auth server about the client. If
// there are trusted proxies and the sender is not one, it also removes the header in which they name the client.
func (r *Request) SetForwardedHeaders(h http.Header) {
	client, host := r.clientText(), r.Host
	forwardedFor := client
	if r.ViaProxy {
		host = cmp.Or(FirstItem(r.Header.Get("X-Forwarded-Host")), host)
		if proxy := r.sender(); proxy != r.Client {
			forwardedFor = strings.TrimPrefix(client+", "+proxy.String(), ", ")
		}
	} else if len(r.trust.From) > 0 {
		removeHeader(h, r.trust.Header) // the app may trust that header too
	}
	values := []string{forwardedFor, client, host, uri.Scheme(r.secure), r.port()} // one allocation for all five
	for i, name := range [...]string{"X-Forwarded-For", "X-Real-Ip", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Forwarded-Port"} {
		h[name] = values[i : i+1 : i+1]
	}
}

// clientText returns the client's address as text, or "" if it is not known.
func (r *Request) clientText() string {
	if !r.Client.IsValid() {
		return ""
	}
	return r.Client.String()
}

// port returns the port that the client dialled, which may not be ours: a trusted proxy's X-Forwarded-Port,
// or else the port in the Host header, or else the scheme's default.
func (r *Request) port() string {
	if r.ViaProxy {
		if port := FirstItem(r.Header.Get("X-Forwarded-Port")); isPort(port) {
			return port
		}
	}
	if _, port := uri.SplitHost(r.Host); port != "" && isPort(port) { // isPort would allocate an error for ""
		return port
	}
	if r.secure {
		return "443"
	}
	return "80"
}

func isPort(s string) bool {
	_, err := strconv.ParseUint(s, 10, 16)
	return err == nil
}
