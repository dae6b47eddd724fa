package proxy

import (
	"cmp"
	"errors"
	"math"
	"net/http"
	"strconv"
	"time"

	"dormouse/config"
	"dormouse/watcher"
	"dormouse/web"
)

// busyRetry is the Retry-After of a refusal that should pass quickly.
const busyRetry = 2 * time.Second

// refusal is an answer given in the app's place. Its words are for visitors.
type refusal struct {
	status        int
	title, detail string
	retryAfter    time.Duration
}

func unknownHost(routesComplete bool) refusal {
	if !routesComplete {
		return refusal{http.StatusServiceUnavailable, "Not available yet", "This server is still finding its sites. Try again in a moment.", busyRetry}
	}
	return refusal{http.StatusNotFound, "Nothing lives here", "No site is set up for this address.", 0}
}

func notAllowed(w *config.Whitelist) refusal {
	return refusal{w.Status, "Not allowed", cmp.Or(w.Message, "This site is not open to your address."), 0}
}

func brokenUpload() refusal {
	return refusal{http.StatusBadRequest, "Bad request", "The body of the request could not be read.", 0}
}

func wakeFailure(err error, route *Route) refusal {
	r := refusal{http.StatusBadGateway, "It did not wake up", "Something went wrong while this site was starting.", 0}
	switch {
	case errors.Is(err, watcher.ErrAsleep):
		r = refusal{http.StatusForbidden, "Asleep", "This site is asleep, and this address does not wake it.", 0}
	case errors.Is(err, watcher.ErrQueueFull):
		r = refusal{http.StatusServiceUnavailable, "Too many are waiting", "This site is waking up. Try again in a moment.", busyRetry}
	case errors.Is(err, watcher.ErrTimeout):
		r.status, r.detail = http.StatusGatewayTimeout, "This site took too long to start."
	case errors.Is(err, watcher.ErrUnavailable):
		r.status, r.detail, r.retryAfter = http.StatusServiceUnavailable, "This site cannot be started just now.", busyRetry
	}
	if backoff, ok := errors.AsType[*watcher.BackoffError](err); ok {
		r.retryAfter = backoff.RetryAfter
	}
	return r.explained(err, route)
}

func forwardFailure(err error, route *Route) refusal {
	r := refusal{http.StatusBadGateway, "No answer", "This site did not answer properly.", 0}
	if isTimeout(err) {
		r.status, r.detail = http.StatusGatewayTimeout, "This site took too long to answer."
	}
	return r.explained(err, route)
}

// explained gives the real cause, where the operator allows it.
func (r refusal) explained(err error, route *Route) refusal {
	if route.Sleep.ShowDetails {
		r.detail = err.Error()
	}
	return r
}

func (x *exchange) refuse(r refusal) {
	if r.retryAfter > 0 {
		x.Header().Set("Retry-After", strconv.Itoa(int(math.Ceil(r.retryAfter.Seconds()))))
	}
	if !isNavigation(x.request) {
		x.Header().Set("Cache-Control", "no-store")
		http.Error(x, r.detail, r.status)
		return
	}
	web.Problem{
		Host:   hostName(x.request.Host),
		Status: r.status,
		Title:  r.title,
		Detail: r.detail,
		Retry:  r.status >= http.StatusInternalServerError && x.request.Method == http.MethodGet,
	}.Serve(x)
}
