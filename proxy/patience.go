package proxy

import (
	"context"
	"io"
	"net/http"
	"time"
)

// clientPatience is how long a client may stall where no app waits for it, and so no app's limits apply.
const clientPatience = 30 * time.Second

// hurry bounds the time that a client has to finish its body, which net/http
// waits for, and then to take an answer of our own.
func hurry(w http.ResponseWriter, r *http.Request) {
	client, deadline := http.NewResponseController(w), time.Now().Add(clientPatience)
	// A body that an app was sent is another matter: see finish.
	if _, sent := r.Body.(*upload); r.ContentLength != 0 && !sent {
		_ = client.SetReadDeadline(deadline) // it may have left
		deadline = deadline.Add(clientPatience)
	}
	_ = client.SetWriteDeadline(deadline)
}

// hangUpAfter closes the connection of the request that ctx belongs to, unless the timer is stopped.
func hangUpAfter(ctx context.Context, wait time.Duration) *time.Timer {
	conn, known := ctx.Value(connKey{}).(io.Closer)
	return time.AfterFunc(wait, func() {
		if known {
			conn.Close()
		}
	})
}
