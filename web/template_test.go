package web

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"
)

func serveOwn(t *testing.T, text string, l Loading) *httptest.ResponseRecorder {
	t.Helper()
	own, err := ParseTemplate(text)
	if err != nil {
		t.Fatal(err)
	}
	w := httptest.NewRecorder()
	own.Serve(w, l)
	return w
}

func TestOwnPageIsFilledInAndMovesOn(t *testing.T) {
	w := serveOwn(t, `<h1>{{.Host}}</h1>{{range .Steps}}[{{.}}]{{end}} {{.Expected}}`,
		Loading{Host: "wiki", Steps: []string{"a", "b"}, Expected: time.Second, Events: "/events", URL: "//wiki/a"})
	for _, want := range []string{"<h1>wiki</h1>[a][b] 1s", `content="2;url=//wiki/a"`, `events = "/events"`, "</script>\n"} {
		if !strings.Contains(w.Body.String(), want) {
			t.Errorf("no %q in:\n%s", want, w.Body)
		}
	}
	if h := w.Header(); w.Code != http.StatusServiceUnavailable || h.Get("Cache-Control") != "no-store" || h.Get("Content-Security-Policy") != "" {
		t.Errorf("status %d with %v; want a 503 that is not stored, and may load what it likes", w.Code, h)
	}
}

func TestOwnPageKeepsTextAsText(t *testing.T) {
	const hostile = `"'></script><hostile>`
	w := serveOwn(t, `<p title="{{.Host}}">{{.URL}}<script>let host = {{.Host}}</script>`,
		Loading{Host: hostile, URL: hostile, Next: hostile, Events: hostile})
	if body := w.Body.String(); strings.Contains(body, "<hostile") || strings.Count(body, "</script>") != 2 {
		t.Error(body)
	}
}

func TestInvalidTemplateIsRefusedBeforeAnyVisit(t *testing.T) {
	for text, want := range map[string]string{
		"\n{{.Host":                             "loading_page:2",
		"{{.Hots}}":                             "Hots",
		"{{if .Retry}}{{.Hots}}{{end}}":         "Hots",
		"{{if .Retry}}{{else}}{{.Hots}}{{end}}": "Hots",
		"{{index .Steps 0}}":                    "out of range",
		"<script>":                              "non-text context", // it would swallow what follows it
	} {
		if _, err := ParseTemplate(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v; want %q", text, err, want)
		}
	}
}

func TestOurPageStandsInForOneThatFails(t *testing.T) {
	body := serveOwn(t, `own {{if eq .Host "odd"}}{{.Hots}}{{end}}`, Loading{Host: "odd"}).Body.String()
	if !strings.HasPrefix(body, "<!doctype html>") || !strings.Contains(body, "Waking up") {
		t.Error(body)
	}
}

func TestPageForAnotherProxyIsA200ThatRefreshes(t *testing.T) {
	for refresh, want := range map[time.Duration]string{5 * time.Second: `content="5">`, time.Millisecond: `content="1">`} {
		l := Loading{Refresh: refresh}
		for _, w := range []*httptest.ResponseRecorder{serve(l), serveOwn(t, "own", l)} {
			if w.Code != http.StatusOK || !strings.Contains(w.Body.String(), want) {
				t.Errorf("status %d; want 200 and %s in:\n%s", w.Code, want, w.Body)
			}
		}
	}
}
