package proxy

import (
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv/fake"
)

func TestLoadingPageGoesOnlyWhereAPersonSeesIt(t *testing.T) {
	const html, document, referer = "Accept: text/html,application/xhtml+xml,*/*", "Sec-Fetch-Dest: document", "Referer: http://app.test/"
	for name, c := range map[string]struct {
		headers []string
		page    bool
	}{
		"tab":                       {[]string{navigate, document, referer}, true},
		"link over plain HTTP":      {[]string{firefox, html, referer, "Upgrade-Insecure-Requests: 1"}, true},
		"download":                  {[]string{navigate, "Sec-Fetch-Dest: empty"}, false},
		"resumed download":          {[]string{navigate, document, "Range: bytes=5-"}, false},
		"frame":                     {[]string{navigate, "Sec-Fetch-Dest: iframe"}, false},
		"object":                    {[]string{navigate, "Sec-Fetch-Dest: object"}, false},
		"service worker's preload":  {[]string{navigate, document, "Service-Worker-Navigation-Preload: true"}, false},
		"older prefetch":            {[]string{navigate, document, "Purpose: prefetch"}, false},
		"prerender over plain HTTP": {[]string{firefox, html, "Sec-Purpose: prefetch;prerender"}, false},
		"prefetch over plain HTTP":  {[]string{firefox, html, "X-Moz: prefetch"}, false},
		"preview over plain HTTP":   {[]string{firefox, html, "X-Purpose: preview"}, false},
		"fetch over plain HTTP":     {[]string{firefox, html, referer}, false},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, config.HTTP, httpApp(hello), noGrace)
			release := r.block(fake.Start)
			got := r.getLater("/", c.headers...)
			if c.page {
				r.wantLoadingPage(receive(t, got))
				return
			}
			r.awaitHeld(1)
			release()
			r.want(receive(t, got), 200, "hello")
		})
	}
}

func TestRoutesCacheHeadersDoNotMakeOurOwnResponsesStorable(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(hello), noGrace, with(
		"middlewares: {response: {set_headers: {Vary: Origin, Expires: never, CDN-Cache-Control: max-age=60, Surrogate-Control: max-age=60, X-Accel-Expires: 60}}}",
		"quiet: {monitor: {path: /quiet, status: 200}}"))
	cacheHeaders := func(got response) (values []string) {
		for _, name := range []string{"Vary", "Expires", "CDN-Cache-Control", "Surrogate-Control", "X-Accel-Expires"} {
			values = append(values, got.header.Values(name)...)
		}
		return values
	}
	release := r.block(fake.Start)
	equal(t, cacheHeaders(r.get("/quiet")), []string{"*"})
	equal(t, cacheHeaders(r.get("/", navigate)), []string{"*"})
	release()
	equal(t, cacheHeaders(r.get("/")), []string{"Origin", "never", "max-age=60", "max-age=60", "60"})
}
