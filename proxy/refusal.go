package proxy

import (
	"errors"
	"net/http"
	"time"

	"dormouse/proxy/internal/guard"
	"dormouse/proxy/internal/netutil"
	"dormouse/watcher"
)

// busyRetryAfter is the Retry-After of a refusal whose cause should pass quickly.
const busyRetryAfter = 2 * time.Second

// Refusal is an error with which a [Service] chooses the response that its client gets in place of the app's.
type Refusal struct { //nolint:errname // it is a response first, which a service may return as its error
	Status int
	// Title and Detail are shown to visitors.
	Title, Detail string
	RetryAfter    time.Duration
	// JSON, if set, is what clients other than browsers get in place of the Detail.
	JSON []byte
}

func (r *Refusal) Error() string { return r.Detail }

// refusalIn returns the response that a [*Refusal] in err's chain describes, or nil if there is none.
func refusalIn(err error) *guard.Refusal {
	if r, ok := errors.AsType[*Refusal](err); ok {
		return &guard.Refusal{Status: r.Status, Title: r.Title, Detail: r.Detail, RetryAfter: r.RetryAfter, JSON: r.JSON}
	}
	return nil
}

func badRequest(detail string) *guard.Refusal {
	return &guard.Refusal{Status: http.StatusBadRequest, Title: "Bad request", Detail: detail}
}

// unknownHost returns the response to a request that matches no route: 404, or 503 while routes are still being found.
func unknownHost(routesComplete bool) *guard.Refusal {
	if !routesComplete {
		return &guard.Refusal{Status: http.StatusServiceUnavailable, Title: "Not available yet", Detail: "This server is still finding its sites. Try again in a moment.", RetryAfter: busyRetryAfter}
	}
	return &guard.Refusal{Status: http.StatusNotFound, Title: "Nothing lives here", Detail: "No site is set up for this address."}
}

// redirectToSlash returns a redirect from a route's bare prefix to the prefix
// with a final slash. Without that slash, the app's relative links would leave the prefix.
func redirectToSlash(route *Route, r *http.Request) *guard.Refusal {
	target := route.Prefix + "/"
	if r.URL.RawQuery != "" {
		target += "?" + r.URL.RawQuery
	}
	return guard.Redirect(http.StatusPermanentRedirect, target)
}

// wakeFailure returns the response to a request that got neither a lease nor a peer, because of err. That is the [*Refusal] in
// err if there is one, 403 if the request may not wake the service, 503 for a full queue or an unavailable engine, 504 for a
// timeout, and otherwise 502. During a back-off, Retry-After is the time that is left of it.
func wakeFailure(err error, route *Route) *guard.Refusal {
	if given := refusalIn(err); given != nil {
		return given
	}
	r := &guard.Refusal{Status: http.StatusBadGateway, Title: "It did not wake up", Detail: "Something went wrong while this site was starting."}
	switch {
	case errors.Is(err, watcher.ErrAsleep):
		r = &guard.Refusal{Status: http.StatusForbidden, Title: "Asleep", Detail: "This site is asleep, and this address does not wake it."}
	case errors.Is(err, watcher.ErrQueueFull):
		r = &guard.Refusal{Status: http.StatusServiceUnavailable, Title: "Too many are waiting", Detail: "This site is waking up. Try again in a moment.", RetryAfter: busyRetryAfter}
	case errors.Is(err, watcher.ErrTimeout):
		r.Status, r.Detail = http.StatusGatewayTimeout, "This site took too long to start."
	case errors.Is(err, watcher.ErrUnavailable):
		r.Status, r.Detail = http.StatusServiceUnavailable, "This site cannot be started just now."
		r.RetryAfter = busyRetryAfter
	}
	if backoff, ok := errors.AsType[*watcher.BackoffError](err); ok {
		r.RetryAfter = backoff.RetryAfter
	}
	return withDetails(r, err, route)
}

// cutOffFailure returns the response to a request that was cut off, by the end of its lease's Tenure or by max_silence.
// That is the [*Refusal] in cause, after the route's Explain has been applied to it, and otherwise 502.
func cutOffFailure(cause error, route *Route) *guard.Refusal {
	if route.Explain != nil {
		cause = route.Explain(cause)
	}
	if given := refusalIn(cause); given != nil {
		return given
	}
	return withDetails(&guard.Refusal{Status: http.StatusBadGateway, Title: "Cut short", Detail: "This site was stopped before it had answered."}, cause, route)
}

// forwardFailure returns the response to a request whose forwarding failed with err: 504 after a timeout, and otherwise 502.
func forwardFailure(err error, route *Route) *guard.Refusal {
	r := &guard.Refusal{Status: http.StatusBadGateway, Title: "No answer", Detail: "This site did not answer properly."}
	if netutil.IsTimeout(err) {
		r.Status, r.Detail = http.StatusGatewayTimeout, "This site took too long to answer."
	}
	return withDetails(r, err, route)
}

// withDetails returns r, with the text of cause as its Detail if there is a cause and the route is configured to show details.
func withDetails(r *guard.Refusal, cause error, route *Route) *guard.Refusal {
	if cause != nil && route.Sleep.ShowDetails {
		r.Detail = cause.Error()
	}
	return r
}
