package proxy

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	"dormouse/watcher"
)

// heartbeat keeps proxies on the way from closing a quiet stream.
const heartbeat = 15 * time.Second

// wakeEvent is the form that GoDoxy's clients expect.
type wakeEvent struct {
	Type      watcher.EventType `json:"type"`
	Message   string            `json:"message"`
	Timestamp time.Time         `json:"timestamp"`
	Error     string            `json:"error,omitempty"`
}

// serveWakeEvents streams a wake from its first step. It waits for a lease like
// any request, so "ready" means that this very route answers.
func (x *exchange) serveWakeEvents() {
	ctx, cancel := context.WithCancel(x.request.Context())
	defer cancel()
	x.Header().Set("Content-Type", "text/event-stream")
	x.Header().Set("Cache-Control", "no-store")
	x.Header().Set("X-Accel-Buffering", "no")

	progress := x.route.Service.Progress()
	wake, sent := progress.Wake, 0
	if progress.Over {
		sent = len(progress.Steps)
	}
	outcome := make(chan error, 1)
	go func() {
		lease, err := x.route.lease(ctx, x.request.URL.Path)
		if err == nil {
			lease.Return()
		}
		outcome <- err
	}()

	sendSteps := func() {
		if progress = x.route.Service.Progress(); progress.Wake != wake {
			wake, sent = progress.Wake, 0
		}
		for _, step := range progress.Steps[sent:] {
			x.sendEvent(wakeEvent{Type: step.Type, Message: describe(step, x.route), Timestamp: step.Time})
		}
		sent = len(progress.Steps)
	}
	for {
		sendSteps()
		select {
		case <-progress.Changed:
		case <-time.After(heartbeat):
			x.send(": still waking\n\n")
		case err := <-outcome: // also when the client leaves
			sendSteps()
			x.sendOutcome(err)
			return
		}
	}
}

func (x *exchange) sendOutcome(err error) {
	switch {
	case err == nil:
		x.sendEvent(wakeEvent{Type: watcher.EventReady, Message: "Ready", Timestamp: time.Now()})
	case x.successor(err) != nil:
		// No last event: the page loads anew, and follows the new container.
	default:
		r := wakeFailure(err, x.route)
		x.sendEvent(wakeEvent{Type: watcher.EventError, Message: r.title, Error: r.detail, Timestamp: time.Now()})
	}
}

func (x *exchange) sendEvent(e wakeEvent) {
	if data, err := json.Marshal(e); err == nil {
		x.send(fmt.Sprintf("data: %s\n\n", data))
	}
}

// send ignores failure: a client that has left ends the request's context.
func (x *exchange) send(text string) {
	_, _ = x.Write([]byte(text))
	_ = http.NewResponseController(x.ResponseWriter).Flush()
}
