package api

import (
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	"golang.org/x/sync/semaphore"
)

const (
	maxSubscribers    = 64
	subscriberBacklog = 1024
	heartbeat         = 15 * time.Second
	// writeTimeout frees the place of a subscriber that has stopped reading.
	writeTimeout = 30 * time.Second
)

func (a *Admin) streamEvents() http.HandlerFunc {
	places := semaphore.NewWeighted(maxSubscribers)
	return func(w http.ResponseWriter, r *http.Request) {
		if !places.TryAcquire(1) {
			fail(w, http.StatusServiceUnavailable, "too_many_subscribers", fmt.Sprintf("%d event streams are open already; close one", maxSubscribers))
			return
		}
		defer places.Release(1)
		events, cancel := a.Feed.Subscribe(subscriberBacklog)
		defer cancel()

		w.Header().Set("Content-Type", "text/event-stream")
		w.Header().Set("Cache-Control", "no-store")
		if r.Method == http.MethodHead {
			return // or it would hold a place, and its connection, for ever
		}
		stream := http.NewResponseController(w)
		for line := ": connected"; ; {
			_ = stream.SetWriteDeadline(time.Now().Add(writeTimeout)) // a broken stream fails the flush too
			if fmt.Fprint(w, line, "\n\n"); stream.Flush() != nil {
				return
			}
			select {
			case e := <-events:
				data, err := json.Marshal(newEvent(e))
				if err != nil {
					return
				}
				line = "data: " + string(data)
			case <-time.After(heartbeat):
				line = ": still here"
			case <-r.Context().Done():
				return
			}
		}
	}
}
