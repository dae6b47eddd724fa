package web

import (
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"
	"time"
)

type servable interface{ Serve(http.ResponseWriter) }

func serve(p servable) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	p.Serve(w)
	return w
}

func TestPagesAreWholeAndNeverCachedOrIndexed(t *testing.T) {
	for status, p := range map[int]servable{503: Loading{}, 404: Problem{Status: 404}} {
		w := serve(p)
		if w.Code != status || !strings.HasSuffix(w.Body.String(), "</html>\n") {
			t.Errorf("%T has status %d and body:\n%s", p, w.Code, w.Body)
		}
		for name, want := range map[string]string{
			"Content-Type": "text/html; charset=utf-8", "Cache-Control": "no-store", "X-Robots-Tag": "noindex",
		} {
			if got := w.Header().Get(name); got != want {
				t.Errorf("%T has %s: %q, want %q", p, name, got, want)
			}
		}
		if fetch := regexp.MustCompile(`src=|url\(|@import|href="[^"d]|ZgotmplZ`).FindString(w.Body.String()); fetch != "" {
			t.Errorf("%T is not self-contained: it has %s", p, fetch)
		}
	}
}

func TestOnlyThePagesOwnScriptAndStyleMayRun(t *testing.T) {
	w := serve(Loading{})
	policy := w.Header().Get("Content-Security-Policy")
	tags := regexp.MustCompile(`<(script|style) nonce="(\w+)">`).FindAllStringSubmatch(w.Body.String(), -1)
	if len(tags) != 2 || !strings.HasPrefix(policy, "default-src 'none'") {
		t.Fatalf("tags %q under policy %q", tags, policy)
	}
	for _, tag := range tags {
		if !strings.Contains(policy, tag[1]+"-src 'nonce-"+tag[2]+"'") {
			t.Errorf("%q does not allow %s", policy, tag[0])
		}
	}
	if serve(Loading{}).Header().Get("Content-Security-Policy") == policy {
		t.Error("the nonce is used twice")
	}
}

func TestHostileTextStaysText(t *testing.T) {
	const hostile = `"'></title></script><hostile>`
	for _, p := range []servable{
		Loading{Host: hostile, Steps: []string{hostile}, Events: hostile, Next: hostile},
		Problem{Status: 502, Host: hostile, Title: hostile, Detail: hostile},
	} {
		body := serve(p).Body.String()
		if strings.Contains(body, "<hostile") || strings.Contains(body, `"'`) || !strings.Contains(body, "&lt;hostile&gt;") {
			t.Errorf("%T:\n%s", p, body)
		}
	}
}

func TestPageSaysWhatItKnows(t *testing.T) {
	for name, c := range map[string]struct {
		page       servable
		has, lacks string
	}{
		"first wake":      {Loading{}, `class="untimed"`, "Usually takes"},
		"quick wake":      {Loading{Expected: 300 * time.Millisecond}, "about a second", `class="untimed"`},
		"slow wake":       {Loading{Expected: 12 * time.Second}, "about 12 seconds", "about a second"},
		"wake under way":  {Loading{Expected: 3 * time.Second, Elapsed: time.Second}, "--expected: 3000ms; --elapsed: 1000ms", "attempt failed"},
		"second attempt":  {Loading{Retry: true}, "The last attempt failed", "naps when"},
		"without scripts": {Loading{URL: "//host/a%2Fb?c"}, `<noscript><meta http-equiv="refresh" content="2;url=//host/a%2Fb?c">`, "Usually"},
		"going elsewhere": {Loading{Next: "/"}, `content="2;url=/"`, `data-next=""`},
		"passing problem": {Problem{Status: 502, Retry: true}, `<a id="retry" href="">`, "http-equiv"},
		"lasting problem": {Problem{Status: 404, Title: "Gone"}, "Gone</h1>", `<a id="retry"`},
	} {
		t.Run(name, func(t *testing.T) {
			if body := serve(c.page).Body.String(); !strings.Contains(body, c.has) || strings.Contains(body, c.lacks) {
				t.Errorf("want %q and no %q in:\n%s", c.has, c.lacks, body)
			}
		})
	}
}
