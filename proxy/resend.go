package proxy

import (
	"errors"
	"io"
	"net"
	"net/http"
	"syscall"
)

// crossedClose reports whether a GET or HEAD went out on a kept connection just as the app
// was closing that. It casts no doubt on the app, and a new connection will do.
func (d *delivery) crossedClose(err error) bool {
	return d.reused && !d.answered.Load() && !isTimeout(err)
}

// mayResend allows a request to go again if none of it can have reached the
// app, or, once, if it is safe to repeat and the app hung up without a word.
func (x *exchange) mayResend(d *delivery, err error) bool {
	if x.attempts >= maxAttempts {
		return false
	}
	if _, unsent := errors.AsType[dialError](err); unsent {
		return true
	}
	if !d.connected.Load() {
		// A published port with no app behind it hangs up on the TLS handshake.
		return errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
	}
	if x.repeated || d.answered.Load() || isTimeout(err) {
		return false
	}
	x.repeated = isRepeatable(x.request)
	return x.repeated
}

// isRepeatable reports whether r may be sent again after the app hung up on it.
func isRepeatable(r *http.Request) bool {
	return r.ContentLength == 0 && (r.Method == http.MethodGet || r.Method == http.MethodHead || r.Method == http.MethodOptions)
}

func isTimeout(err error) bool {
	netErr, ok := errors.AsType[net.Error](err)
	return ok && netErr.Timeout()
}
