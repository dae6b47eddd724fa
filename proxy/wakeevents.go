package proxy

import (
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
	x.Header().Set("Content-Type", "text/event-stream")
	x.Header().Set("Cache-Control", "no-store")
	x.Header().Set("X-Accel-Buffering", "no")
	x.send("") // the first step may be long in coming

	for ; ; x.attempts++ {
		if refusal := x.guard(); refusal != nil { // of a successor
			x.sendFailure(*refusal)
			return
		}
		target, err := x.streamSteps()
		if err == nil {
			switch rerouted, refusal := x.recheck(target); {
			case rerouted:
				continue
			case refusal != nil:
				x.sendFailure(*refusal)
			default:
				x.sendEvent(wakeEvent{Type: watcher.EventReady, Message: "Ready", Timestamp: time.Now()})
			}
			return
		}
		next := x.successor(err)
		switch {
		case x.request.Context().Err() != nil:
			return // no fault of the wake's: a page that is still open loads anew
		case next == nil || x.attempts >= maxAttempts:
			x.sendFailure(wakeFailure(err, x.route))
			return
		}
		x.route = next
	}
}

// streamSteps sends the steps of the route's wake, and returns how it ended.
func (x *exchange) streamSteps() (*watcher.Target, error) {
	progress := x.route.Service.Progress()
	wake, sent := progress.Wake, 0
	if progress.Over {
		sent = len(progress.Steps)
	}
	var target *watcher.Target // set before the outcome is sent
	outcome := make(chan error, 1)
	go func() {
		lease, err := x.route.lease(&x.visit, x.request.URL.Path)
		if err == nil {
			target = lease.Target
			lease.Return()
		}
		outcome <- err
	}()

	sendSteps := func() {
		if progress = x.route.Service.Progress(); progress.Wake != wake || sent > len(progress.Steps) {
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
			return target, err
		}
	}
}

func (x *exchange) sendFailure(r Refusal) {
	x.sendEvent(wakeEvent{Type: watcher.EventError, Message: r.Title, Error: r.Detail, Timestamp: time.Now()})
}

func (x *exchange) sendEvent(e wakeEvent) {
	if data, err := json.Marshal(e); err == nil {
		x.send(fmt.Sprintf("data: %s\n\n", data))
	}
}

// send ignores failure: a client that has left ends the request's context.
func (x *exchange) send(text string) {
	client := http.NewResponseController(x.ResponseWriter)
	_ = client.SetWriteDeadline(time.Now().Add(clientPatience))
	_, _ = x.Write([]byte(text))
	_ = client.Flush()
	_ = client.SetWriteDeadline(time.Time{}) // in HTTP/2 it would end a stream that only waits
}
