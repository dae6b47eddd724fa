package upstream

import (
	"net/http"
	"slices"
	"strings"
)

// Some authentication schemes sign in a connection rather than a request: the server then takes
// every later request on it for the same user's. This file recognises them, and private.go keeps
// their connections apart.

// ntlmSignature is how every NTLM message begins, in base64.
const ntlmSignature = "TlRMTVNT"

// signsInConnection reports whether request headers have credentials of a scheme that signs in the connection.
func signsInConnection(h http.Header) bool {
	// CGI and its successors read an underscore as a hyphen.
	for _, name := range [...]string{"Authorization", "Proxy-Authorization", "Proxy_authorization"} {
		if slices.ContainsFunc(h[name], isConnectionScheme) {
			return true
		}
	}
	return false
}

// continuesSignIn reports whether res is a challenge that the client has to reply to on the same connection.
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

// isConnectionScheme reports whether value, an authentication scheme with or without its
// token, signs in a connection: NTLM, Negotiate, Kerberos, or any scheme with an NTLM token.
func isConnectionScheme(value string) bool {
	for _, prefix := range [...]string{"NTLM", "Nego", "Kerberos"} { // Nego is for Negotiate and Nego2
		if len(value) >= len(prefix) && strings.EqualFold(value[:len(prefix)], prefix) {
			return true
		}
	}
	_, token, _ := strings.Cut(value, " ")
	return strings.HasPrefix(token, ntlmSignature)
}
