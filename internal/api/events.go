package api

import (
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	"dormouse/internal/syncx"
)

const (
	maxSubscribers    = 64
	subscriberBacklog = 1024
	heartbeatInterval = 15 * time.Second
	// writeTimeout bounds one write, so that a subscriber that has stopped reading loses its slot.
	writeTimeout = 30 * time.Second
)

// streamEvents returns a handler that sends the feed's events as server-sent events, and a comment after
// each heartbeatInterval without one. It responds with 503 while it has maxSubscribers clients.
func (a *Admin) streamEvents() http.HandlerFunc {
	slots := syncx.NewSemaphore(maxSubscribers)
	return func(w http.ResponseWriter, r *http.Request) {
		if !slots.TryAcquire() {
			writeError(w, http.StatusServiceUnavailable, "too_many_subscribers", fmt.Sprintf("%d event streams are open already; close one", maxSubscribers))
			return
		}
		defer slots.Release()
		events, cancel := a.Feed.Subscribe(subscriberBacklog)
		defer cancel()

		w.Header().Set("Content-Type", "text/event-stream")
		w.Header().Set("Cache-Control", "no-store")
		if r.Method == http.MethodHead {
			return // otherwise the request would keep its slot and its connection for ever
		}
		stream := http.NewResponseController(w)
		for line := ": connected"; ; {
			_ = stream.SetWriteDeadline(time.Now().Add(writeTimeout)) // a broken stream fails the flush too
			fmt.Fprint(w, line, "\n\n")
			if stream.Flush() != nil {
				return
			}
			select {
			case e := <-events:
				data, err := json.Marshal(newEvent(e))
				if err != nil {
					return
				}
				line = "data: " + string(data)
			case <-time.After(heartbeatInterval):
				line = ": still here"
			case <-r.Context().Done():
				return
			}
		}
	}
}
