package proxy

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	"dormouse/proxy/internal/guard"
	"dormouse/watcher"
)

// heartbeatInterval is the time between two comments on an idle event stream. They keep proxies on the way from closing it.
const heartbeatInterval = 15 * time.Second

// wakeEvent is one server-sent event about a wake, in the form that GoDoxy's clients expect.
type wakeEvent struct {
	Type      watcher.EventType `json:"type"`
	Message   string            `json:"message"`
	Timestamp time.Time         `json:"timestamp"`
	Error     string            `json:"error,omitempty"`
}

// wakeStream is a response that reports a wake as server-sent events. Its request passes the guards
// and waits for a lease like any other, so the event "ready" means that this very route responds.
type wakeStream struct{ client *downstream }

// begin sends the headers of the event stream at once, since the first event may take a while.
func (s wakeStream) begin() {
	s.client.Header().Set("Content-Type", "text/event-stream")
	s.client.Header().Set("Cache-Control", "no-store")
	s.client.Header().Set("X-Accel-Buffering", "no")
	s.write("")
}

// awaitWake waits for a lease on route, and meanwhile sends an event for each step of the wake, from its
// first. It gives the lease back at once, so the lease in its result only names the target that became ready.
func (s wakeStream) awaitWake(ctx context.Context, route *Route) (watcher.Lease, error) {
	progress := route.Service.Progress()
	wake, sent := progress.Wake, 0
	if progress.Over {
		sent = len(progress.Steps)
	}
	var target *watcher.Target // set before the outcome is sent
	outcome := make(chan error, 1)
	go func() {
		lease, err := route.leaseForPath(ctx, s.client.request.URL.Path)
		if err == nil {
			target = lease.Target
			lease.Return()
		}
		outcome <- err
	}()

	sendNewSteps := func() {
		if progress = route.Service.Progress(); progress.Wake != wake || sent > len(progress.Steps) {
			wake, sent = progress.Wake, 0
		}
		for _, step := range progress.Steps[sent:] {
			s.send(wakeEvent{Type: step.Type, Message: describeStep(step, route), Timestamp: step.Time})
		}
		sent = len(progress.Steps)
	}
	for {
		sendNewSteps()
		select {
		case <-progress.Changed:
		case <-time.After(heartbeatInterval):
			s.write(": still waking\n\n")
		case err := <-outcome: // also when the client leaves
			sendNewSteps()
			return watcher.Lease{Target: target}, err
		}
	}
}

// sendReady sends the event that says that the route responds. It is the last of a successful wake.
func (s wakeStream) sendReady() {
	s.send(wakeEvent{Type: watcher.EventReady, Message: "Ready", Timestamp: time.Now()})
}

// sendFailure sends a refusal as an event of the type "error".
func (s wakeStream) sendFailure(r *guard.Refusal) {
	s.send(wakeEvent{Type: watcher.EventError, Message: r.Title, Error: r.Detail, Timestamp: time.Now()})
}

// send writes e to the client as one server-sent event.
func (s wakeStream) send(e wakeEvent) {
	if data, err := json.Marshal(e); err == nil {
		s.write(fmt.Sprintf("data: %s\n\n", data))
	}
}

// write sends text to the client and flushes it. It ignores errors, since a client that leaves ends the request's context.
func (s wakeStream) write(text string) {
	client := http.NewResponseController(s.client.ResponseWriter)
	_ = client.SetWriteDeadline(time.Now().Add(clientStallTimeout))
	_, _ = s.client.Write([]byte(text))
	_ = client.Flush()
	_ = client.SetWriteDeadline(time.Time{}) // in HTTP/2, the deadline would end a stream that is only waiting
}
