package proxy

import (
	"net/http"
	"strings"
)

// respellWebSocketHeaders turns net/http's "Sec-Websocket-" back into the "Sec-WebSocket-" of
// RFC 6455. Header names are case-insensitive, but small servers and clients compare these
// byte for byte. It has to be the last change to h, since h.Get no longer finds them.
func respellWebSocketHeaders(h http.Header) {
	for name, values := range h {
		if rest, found := strings.CutPrefix(name, "Sec-Websocket-"); found {
			delete(h, name)
			h["Sec-WebSocket-"+rest] = values
		}
	}
}
