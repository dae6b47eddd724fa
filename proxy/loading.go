package proxy

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"dormouse/proxy/internal/guard"
	"dormouse/proxy/internal/uri"
	"dormouse/watcher"
	"dormouse/web"
)

// The proxy serves these paths itself, below the prefix of every route.
const (
	loadingPath = "/$dormouse/loading"
	eventsPath  = "/$dormouse/wake-events"
)

// errStillWaking is the cause that ends a browser's wait for a lease, so that it gets the loading page.
var errStillWaking = errors.New("still waking")

// wantsLoadingPage reports whether a person is watching a tab for the response. Anywhere else
// the loading page would be saved or cached in place of the app's response, or never be seen.
func wantsLoadingPage(r *http.Request) bool {
	if r.Method != http.MethodGet || !guard.IsNavigation(r) {
		return false
	}
	h := r.Header
	for _, name := range [...]string{
		"Sec-Purpose", "Purpose", "X-Purpose", "X-Moz", // a prefetch, prerender or preview
		"Service-Worker-Navigation-Preload", // a script gets the response
		"Range",                             // a download that is resumed
	} {
		if h[name] != nil {
			return false
		}
	}
	if destination := h["Sec-Fetch-Dest"]; destination != nil {
		// It is "empty" for a download and for a service worker's fetch. A frame may be hidden.
		return destination[0] == "document"
	}
	// Over plain HTTP, a page's own request for HTML differs from a click on a link only in this.
	byScript := h["Sec-Fetch-Mode"] == nil && h["Referer"] != nil && h["Upgrade-Insecure-Requests"] == nil
	return !byScript
}

// serveLoadingPath begins a wake if the service is asleep, responds at once with a loading page that leads to the route's
// front page, and returns [errResponded]. If the wake cannot begin, it returns that error and does not respond.
func serveLoadingPath(ctx context.Context, c *downstream, route *Route) error {
	ctx, cancel := context.WithTimeoutCause(ctx, 0, errStillWaking)
	defer cancel()
	lease, err := route.leaseForPath(ctx, c.request.URL.Path)
	if err == nil {
		lease.Return()
	} else if !errors.Is(err, errStillWaking) {
		return err
	}
	serveLoadingPage(c, route, route.Prefix+"/")
	return errResponded
}

// serveLoadingPage responds with the page that shows the progress of the route's wake.
// After the wake, the page goes to next, or loads the request's own URL again if next is empty.
func serveLoadingPage(c *downstream, route *Route, next string) {
	progress := route.Service.Progress()
	page := web.Loading{
		Host:     uri.HostName(c.request.Host),
		Expected: progress.Expected,
		Retry:    progress.Retry,
		Events:   route.Prefix + eventsPath,
		URL:      "//" + c.request.Host + c.request.URL.RequestURI(),
		Next:     next,
	}
	if !progress.Over {
		page.Elapsed = time.Since(progress.Began)
		for _, step := range progress.Steps {
			if text := describeStep(step, route); !slices.Contains(page.Steps, text) {
				page.Steps = append(page.Steps, text)
			}
		}
	}
	c.loadingPage.Serve(c, page)
}

// describeStep returns the text that visitors see for a step of a wake. It names nothing internal unless the route shows details.
func describeStep(step watcher.Event, route *Route) string {
	if route.Sleep.ShowDetails {
		return step.Message
	}
	switch step.Type {
	case watcher.EventWakingDependency:
		return "Waking what it relies on"
	case watcher.EventDependencyReady:
		return "Getting things in place"
	case watcher.EventStarting:
		return "Starting"
	case watcher.EventContainerWoke:
		return "Up and running"
	default:
		return "Waiting for it to answer"
	}
}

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
