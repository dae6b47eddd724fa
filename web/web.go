// Package web renders the pages that visitors see in place of an app. Each is
// one response with nothing more to fetch, and works without JavaScript.
package web

import (
	"bytes"
	"crypto/rand"
	"embed"
	"fmt"
	"html/template"
	"io"
	"net/http"
	"time"
)

//go:embed page.html page.css page.js dormouse.svg follow.html refresh.html
var files embed.FS

var page = template.Must(template.ParseFS(files, "*"))

// Loading is the page shown during a wake.
type Loading struct {
	// Host is the name that the visitor asked for.
	Host string
	// Steps describe what the wake has done so far.
	Steps []string
	// Elapsed is how long this wake has taken so far. Expected is how long wakes
	// usually take, or zero if that is not known.
	Elapsed, Expected time.Duration
	// Retry says that the attempt before this one failed.
	Retry bool
	// Events is the path of the wake's event stream.
	Events string
	// Refresh is how often the page reloads if it has no Events. Such a page is for
	// another proxy to pass on, which expects it with status 200.
	Refresh time.Duration
	// URL is the URL that the visitor asked for. A refresh has to name it, since a
	// browser at a URL with a fragment would otherwise only scroll.
	URL string
	// Next is where to go once the app is ready. If it is empty, the page reloads its own URL.
	Next string
}

// Serve responds with the loading page. Its status is 503, which keeps crawlers
// from indexing it, unless Refresh is set.
func (l Loading) Serve(w http.ResponseWriter) {
	render(w, l.prepareStatus(w.Header()), pageData{Host: l.Host, Loading: &l})
}

// prepareStatus returns 200 if Refresh is set. Otherwise it sets Retry-After in h, and returns 503.
func (l Loading) prepareStatus(h http.Header) int {
	if l.Refresh > 0 {
		return http.StatusOK
	}
	h.Set("Retry-After", "2")
	return http.StatusServiceUnavailable
}

// PollSeconds returns how often the page reloads when it cannot follow events.
func (l Loading) PollSeconds() int {
	if l.Refresh == 0 {
		return 2
	}
	return max(1, int(l.Refresh.Seconds()))
}

// Template is an operator's own loading page. A nil Template serves the built-in page.
type Template struct{ page *template.Template }

// ParseTemplate parses text as an html/template whose data is a [Loading]. It
// also runs the template on samples, to find errors early.
func ParseTemplate(text string) (*Template, error) {
	own, err := template.New("loading_page").Parse(text)
	if err != nil {
		return nil, err
	}
	// Unknown fields, and markup that cannot be escaped, are found only when the template runs.
	for _, sample := range []Loading{{}, {Host: "a", Steps: []string{"a"}, Elapsed: 1, Expected: 1, Retry: true}} {
		if err := own.Execute(io.Discard, sample); err != nil {
			return nil, err
		}
	}
	return &Template{own}, nil
}

// Serve responds with the operator's page, followed by a script that opens the app
// once it is ready. If t is nil or fails, it serves the built-in page.
func (t *Template) Serve(w http.ResponseWriter, l Loading) {
	var body bytes.Buffer
	if t == nil || t.page.Execute(&body, l) != nil {
		l.Serve(w)
		return
	}
	setPageHeaders(w.Header())
	w.WriteHeader(l.prepareStatus(w.Header()))
	_, _ = body.WriteTo(w) // these fail only if the visitor has left
	_ = page.ExecuteTemplate(w, "follow.html", l)
}

// Problem is the page shown when a request cannot be served.
type Problem struct {
	Host          string
	Status        int
	Title, Detail string
	// Retry offers to load the same URL again.
	Retry bool
}

// Serve responds with the error page.
func (p Problem) Serve(w http.ResponseWriter) {
	render(w, p.Status, pageData{Host: p.Host, Problem: &p})
}

// pageData is the data of page.html. Either Loading or Problem is set.
type pageData struct {
	Host, Nonce string
	Loading     *Loading
	Problem     *Problem
}

// render responds with page.html, under a Content-Security-Policy that allows only the page's own style and script.
func render(w http.ResponseWriter, status int, v pageData) {
	v.Nonce = rand.Text()
	h := w.Header()
	setPageHeaders(h)
	h.Set("Content-Security-Policy", fmt.Sprintf(
		"default-src 'none'; style-src 'nonce-%[1]s'; script-src 'nonce-%[1]s'; connect-src 'self'; img-src data:; base-uri 'none'", v.Nonce))
	w.WriteHeader(status)
	_ = page.ExecuteTemplate(w, "page.html", v) // fails only if the visitor has left
}

// setPageHeaders marks a response as HTML that must be neither cached nor indexed.
func setPageHeaders(h http.Header) {
	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set("Cache-Control", "no-store")
	h.Set("Vary", "*") // a service worker's cache ignores Cache-Control, but refuses this
	h.Set("X-Robots-Tag", "noindex")
}
