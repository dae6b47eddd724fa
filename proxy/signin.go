package proxy

import (
	"net"
	"net/http"
	"slices"
	"strings"
)

// Some authentication schemes sign in a connection rather than a request: the server then takes
// every later request on it for the same user's. This file recognises them, and private.go keeps
// their connections apart.

// ntlmSignature is how every NTLM message begins, in base64.
const ntlmSignature = "TlRMTVNT"

// signsInConnection reports whether a request has credentials of such a scheme.
func signsInConnection(h http.Header) bool {
	// CGI and its heirs read an underscore as a hyphen.
	for _, name := range [...]string{"Authorization", "Proxy-Authorization", "Proxy_authorization"} {
		if slices.ContainsFunc(h[name], isConnectionScheme) {
			return true
		}
	}
	return false
}

// continuesSignIn reports whether res is a challenge that has to be answered on the same connection.
func continuesSignIn(res *http.Response) bool {
	if res.StatusCode != http.StatusUnauthorized && res.StatusCode != http.StatusProxyAuthRequired {
		return false
	}
	for _, name := range [...]string{"Www-Authenticate", "Proxy-Authenticate"} {
		for _, list := range res.Header[name] {
			for challenge := range strings.SplitSeq(list, ",") {
				// A scheme without a token only invites the client to begin.
				if words := strings.Fields(challenge); len(words) > 1 && isConnectionScheme(strings.Join(words, " ")) {
					return true
				}
			}
		}
	}
	return false
}

// isConnectionScheme takes a scheme, and perhaps its token.
func isConnectionScheme(value string) bool {
	for _, prefix := range [...]string{"NTLM", "Nego", "Kerberos"} { // Nego is for Negotiate and Nego2
		if len(value) >= len(prefix) && strings.EqualFold(value[:len(prefix)], prefix) {
			return true
		}
	}
	_, token, _ := strings.Cut(value, " ")
	return strings.HasPrefix(token, ntlmSignature)
}

// requesterOf describes the client of r, for a connection that is taken to be its own.
func requesterOf(r *http.Request) requester {
	conn, _ := r.Context().Value(connKey{}).(net.Conn)
	return requester{conn: conn, remoteAddr: r.RemoteAddr}
}

// requester describes the request's client. Of one that is passed to another node, that node is the judge.
func (x *exchange) requester() requester {
	from := requesterOf(x.request)
	if !x.route.toPeer && x.sharesConnection() {
		from.shared, from.address = true, x.visit.From
	}
	return from
}

// sharesConnection reports whether the client's connection may carry other people's requests too.
func (x *exchange) sharesConnection() bool {
	r := x.request
	if r.ProtoMajor != 1 || x.origin.relayed || x.settings.Proxies.From.Contains(addrOf(r.RemoteAddr)) {
		return true
	}
	// These need no trust: a client that forges one only has to sign in more often.
	for _, name := range [...]string{"X-Forwarded-For", "X-Real-Ip", "Forwarded", "Via"} {
		if r.Header[name] != nil {
			return true
		}
	}
	return false
}
