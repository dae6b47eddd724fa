// Package web renders the pages that visitors see in place of an app. Each is
// one response with nothing more to fetch, and works without JavaScript.
package web

import (
	"crypto/rand"
	"embed"
	"fmt"
	"html/template"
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
	// Steps are those taken so far.
	Steps []string
	// Expected is how long wakes usually take, or zero if that is not known.
	Elapsed, Expected time.Duration
	// Retry says that the attempt before this one failed.
	Retry bool
	// Events is the path of the wake's event stream.
	Events string
	// Refresh is how often the page loads anew where it has no Events. Such a
	// page is for another proxy to pass on, which expects it with a 200.
	Refresh time.Duration
	// URL is the one that was asked for. A refresh has to name it: left to
	// itself, a browser at a URL with a fragment would only scroll.
	URL string
	// Next is where to go once the app is ready. Empty means this very URL.
	Next string
}

// Serve answers with the page. The status keeps crawlers from indexing it.
func (l Loading) Serve(w http.ResponseWriter) {
	render(w, l.status(w.Header()), view{Host: l.Host, Loading: &l})
}

func (l Loading) status(h http.Header) int {
	if l.Refresh > 0 {
		return http.StatusOK
	}
	h.Set("Retry-After", "2")
	return http.StatusServiceUnavailable
}

// PollSeconds is how often the page loads anew when it cannot follow events.
func (l Loading) PollSeconds() int {
	if l.Refresh == 0 {
		return 2
	}
	return max(1, int(l.Refresh.Seconds()))
}

// Problem is the page shown when a request cannot be served.
type Problem struct {
	Host          string
	Status        int
	Title, Detail string
	// Retry offers to load the same URL again.
	Retry bool
}

// Serve answers with the page.
func (p Problem) Serve(w http.ResponseWriter) {
	render(w, p.Status, view{Host: p.Host, Problem: &p})
}

type view struct {
	Host, Nonce string
	Loading     *Loading
	Problem     *Problem
}

func render(w http.ResponseWriter, status int, v view) {
	v.Nonce = rand.Text()
	h := w.Header()
	setPageHeaders(h)
	h.Set("Content-Security-Policy", fmt.Sprintf(
		"default-src 'none'; style-src 'nonce-%[1]s'; script-src 'nonce-%[1]s'; connect-src 'self'; img-src data:; base-uri 'none'", v.Nonce))
	w.WriteHeader(status)
	_ = page.ExecuteTemplate(w, "page.html", v) // fails only if the visitor has left
}

func setPageHeaders(h http.Header) {
	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set("Cache-Control", "no-store")
	h.Set("Vary", "*") // a service worker's cache ignores Cache-Control, but refuses this
	h.Set("X-Robots-Tag", "noindex")
}
