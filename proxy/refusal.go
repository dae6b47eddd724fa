package proxy

import (
	"cmp"
	"errors"
	"maps"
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

// Refusal is an answer given in the app's place. Its words are for visitors.
type Refusal struct { //nolint:errname // an answer first, which a service may pass as its error
	Status        int
	Title, Detail string
	RetryAfter    time.Duration
	// JSON, if set, is what programs get in place of the Detail.
	JSON []byte

	header http.Header
	// body, unless nil, is what every client gets.
	body []byte
}

func redirect(status int, target string) *Refusal {
	return &Refusal{Status: status, Title: "Moved", Detail: "Load this page again.", header: http.Header{"Location": {target}}, body: []byte{}}
}

func (r *Refusal) Error() string { return r.Detail }

func unknownHost(routesComplete bool) Refusal {
	if !routesComplete {
		return Refusal{Status: http.StatusServiceUnavailable, Title: "Not available yet", Detail: "This server is still finding its sites. Try again in a moment.", RetryAfter: busyRetry}
	}
	return Refusal{Status: http.StatusNotFound, Title: "Nothing lives here", Detail: "No site is set up for this address."}
}

func notAllowed(w *config.Whitelist) Refusal {
	return Refusal{Status: w.Status, Title: "Not allowed", Detail: cmp.Or(w.Message, "This site is not open to your address.")}
}

func brokenUpload() Refusal {
	return Refusal{Status: http.StatusBadRequest, Title: "Bad request", Detail: "The body of the request could not be read."}
}

func stalled() *Refusal {
	return &Refusal{Status: http.StatusRequestTimeout, Title: "Timed out", Detail: "The body of the request stalled for too long."}
}

func wakeFailure(err error, route *Route) Refusal {
	if given, ok := errors.AsType[*Refusal](err); ok {
		return *given
	}
	r := Refusal{Status: http.StatusBadGateway, Title: "It did not wake up", Detail: "Something went wrong while this site was starting."}
	switch {
	case errors.Is(err, watcher.ErrAsleep):
		r = Refusal{Status: http.StatusForbidden, Title: "Asleep", Detail: "This site is asleep, and this address does not wake it."}
	case errors.Is(err, watcher.ErrQueueFull):
		r = Refusal{Status: http.StatusServiceUnavailable, Title: "Too many are waiting", Detail: "This site is waking up. Try again in a moment.", RetryAfter: busyRetry}
	case errors.Is(err, watcher.ErrTimeout):
		r.Status, r.Detail = http.StatusGatewayTimeout, "This site took too long to start."
	case errors.Is(err, watcher.ErrUnavailable):
		r.Status, r.Detail, r.RetryAfter = http.StatusServiceUnavailable, "This site cannot be started just now.", busyRetry
	}
	if backoff, ok := errors.AsType[*watcher.BackoffError](err); ok {
		r.RetryAfter = backoff.RetryAfter
	}
	return explained(r, err, route)
}

// cutShort words the end of a lease's tenure.
func cutShort(cause error, route *Route) Refusal {
	if route.Explain != nil {
		cause = route.Explain(cause)
	}
	if given, ok := errors.AsType[*Refusal](cause); ok {
		return *given
	}
	return explained(Refusal{Status: http.StatusBadGateway, Title: "Cut short", Detail: "This site was stopped before it had answered."}, cause, route)
}

func forwardFailure(err error, route *Route) Refusal {
	r := Refusal{Status: http.StatusBadGateway, Title: "No answer", Detail: "This site did not answer properly."}
	if isTimeout(err) {
		r.Status, r.Detail = http.StatusGatewayTimeout, "This site took too long to answer."
	}
	return explained(r, err, route)
}

// explained gives the real cause, where the operator allows it.
func explained(r Refusal, err error, route *Route) Refusal {
	if route.Sleep.ShowDetails {
		r.Detail = err.Error()
	}
	return r
}

func (x *exchange) refuse(r Refusal) {
	if r.RetryAfter > 0 {
		x.Header().Set("Retry-After", strconv.Itoa(int(math.Ceil(r.RetryAfter.Seconds()))))
	}
	maps.Copy(x.Header(), r.header)
	if r.body != nil {
		x.WriteHeader(r.Status)
		_, _ = x.Write(r.body) // the client may have left
		return
	}
	if !isNavigation(x.request) {
		x.Header().Set("Cache-Control", "no-store")
		if r.JSON == nil {
			http.Error(x, r.Detail, r.Status)
			return
		}
		x.Header().Set("Content-Type", "application/json")
		x.WriteHeader(r.Status)
		_, _ = x.Write(r.JSON) // the client may have left
		return
	}
	web.Problem{
		Host:   hostName(x.request.Host),
		Status: r.Status,
		Title:  r.Title,
		Detail: r.Detail,
		Retry:  r.Status >= http.StatusInternalServerError && x.request.Method == http.MethodGet,
	}.Serve(x)
}
