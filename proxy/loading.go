package proxy

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"dormouse/watcher"
	"dormouse/web"
)

const eventsPath = "/$dormouse/wake-events"

// errStillWaking ends a browser's wait, in favour of the loading page.
var errStillWaking = errors.New("still waking")

// isNavigation reports whether a person's browser will show the answer as a
// page. In doubt it says no, since being held harms nobody.
func isNavigation(r *http.Request) bool {
	h := r.Header
	if mode := h["Sec-Fetch-Mode"]; mode != nil {
		// A page that is prefetched now would be shown later, stale.
		return mode[0] == "navigate" && h["Sec-Purpose"] == nil
	}
	// Browsers leave those headers out over plain HTTP.
	agent := h.Get("User-Agent")
	return strings.HasPrefix(h.Get("Accept"), "text/html") &&
		strings.HasPrefix(agent, "Mozilla/") && !strings.Contains(agent, "compatible;") && // as crawlers sign
		!strings.EqualFold(h.Get("X-Requested-With"), "XMLHttpRequest") && h["Upgrade"] == nil
}

// wantsLoadingPage reports whether a person is watching a tab for the response. Anywhere else
// the loading page would be saved or cached in place of the app's response, or never be seen.
func wantsLoadingPage(r *http.Request) bool {
	if r.Method != http.MethodGet || !isNavigation(r) {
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

// serveLoadingPath shows the page at once, and has it lead to the front page.
func (x *exchange) serveLoadingPath() (again bool) {
	ctx, cancel := context.WithTimeoutCause(&x.visit, 0, errStillWaking)
	defer cancel()
	lease, err := x.route.lease(ctx, x.request.URL.Path)
	if err == nil {
		lease.Return()
	} else if !errors.Is(err, errStillWaking) {
		return x.leaseFailed(err)
	}
	x.serveLoadingPage(x.route.Prefix + "/")
	return false
}

func (x *exchange) serveLoadingPage(next string) {
	progress := x.route.Service.Progress()
	page := web.Loading{
		Host:     hostName(x.request.Host),
		Expected: progress.Expected,
		Retry:    progress.Retry,
		Events:   x.route.Prefix + eventsPath,
		URL:      "//" + x.request.Host + x.request.URL.RequestURI(),
		Next:     next,
	}
	if !progress.Over {
		page.Elapsed = time.Since(progress.Began)
		for _, step := range progress.Steps {
			if text := describe(step, x.route); !slices.Contains(page.Steps, text) {
				page.Steps = append(page.Steps, text)
			}
		}
	}
	x.settings.LoadingPage.Serve(x, page)
}

// describe words a step of a wake for a visitor.
func describe(step watcher.Event, route *Route) string {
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
