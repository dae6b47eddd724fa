package config

import (
	"fmt"
	"net/http"
	"net/url"
	"path"
	"regexp"
	"strings"
	"testing"
	"time"
)

func FuzzSize(f *testing.F) {
	for _, seed := range []string{"512m", "2GiB", "1.5 g", "0b", "512", ".k", "9999999999t", "1e3k", "-1m"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		size, err := parseSize(text)
		if err != nil {
			return
		}
		if again, err := parseSize(fmt.Sprint(size, "b")); size < 0 || again != size || err != nil {
			t.Errorf("%q gives %d, which gives %d, %v", text, size, again, err)
		}
	})
}

// FuzzAlias covers hosts and paths. What is accepted needs no escaping in a URL, and has one reading.
func FuzzAlias(f *testing.F) {
	for _, seed := range []string{"wiki", "Wiki.Example.com.", "a/b/", "a/../b", "a//b", "http://a", "*.a", "a:80", "a/\u212a", "é.test"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		alias, err := parseAlias(text)
		if err != nil {
			return
		}
		if again, err := parseAlias(alias); again != alias || err != nil {
			t.Errorf("%q gives %q, which gives %q, %v", text, alias, again, err)
		}
		host, prefix := (&Route{Alias: alias}).Match()
		u, err := url.Parse("http://" + alias)
		if err != nil || host == "" || u.Hostname() != strings.ToLower(host) || u.EscapedPath() != prefix || prefix != "" && path.Clean(prefix) != prefix {
			t.Errorf("%q gives host %q and path %q; as a URL, %v, %v", text, host, prefix, u, err)
		}
	})
}

func FuzzPattern(f *testing.F) {
	for _, seed := range [][2]string{{"/a", "/a"}, {"/a", "/ab"}, {"*", ""}, {"a*a", "a"}, {"*ab*ab", "aabab"}, {"a**b*", "acb"}, {"*a*b*", "ba"}} {
		f.Add(seed[0], seed[1])
	}
	f.Fuzz(func(t *testing.T, pattern, text string) {
		want, err := regexp.MatchString(`(?s)^`+strings.ReplaceAll(regexp.QuoteMeta(pattern), `\*`, ".*")+`$`, text)
		if err != nil || strings.ContainsRune(pattern, '\ufffd') {
			t.Skip("regexp reads characters, not bytes")
		}
		same(t, glob(pattern).Matches(text), want)
	})
}

// FuzzTenant covers the three ways in which a request names its tenant. None yields one that it did not spell out.
func FuzzTenant(f *testing.F) {
	for _, seed := range [][2]string{{"a-acme-b.test", "/t/acme/x"}, {"a-b.test", "/t/"}, {"a-x.y-b.test", "/t/a%2Fb"}, {"a--b.test", "/t//a"}, {"", "/%74/a"}} {
		f.Add(seed[0], seed[1])
	}
	f.Fuzz(func(t *testing.T, host, target string) {
		u, err := url.ParseRequestURI(target)
		if err != nil {
			return
		}
		r := &http.Request{URL: u, Header: http.Header{"X-Tenant": {host, target}}}
		if id, _, ok := (&TenantRoute{Host: "a-{tenant}-b.test"}).Tenant(host, r); ok && (id == "" || host != "a-"+id+"-b.test" || strings.Contains(id, ".")) {
			t.Errorf("the host %q names %q", host, id)
		}
		if id, prefix, ok := (&TenantRoute{Path: "/t/"}).Tenant(host, r); ok && (id == "" || prefix != "/t/"+id || !strings.HasPrefix(u.EscapedPath()+"/", prefix+"/")) {
			t.Errorf("the path %q names %q, under %q", target, id, prefix)
		}
		if id, _, _ := (&TenantRoute{Header: "X-Tenant"}).Tenant(host, r); id == host || id == target {
			t.Errorf("of two headers, %q was picked", id)
		}
	})
}

func FuzzHours(f *testing.F) {
	for _, seed := range [][2]string{{"09:00-18:00", "Mon-Fri"}, {"22:00 – 6:00", "sat-mon"}, {"24:00-00:00", "sun"}, {"00:00-24:00", "tues"}, {"24:00-0:01", "-"}} {
		f.Add(seed[0], seed[1])
	}
	f.Fuzz(func(t *testing.T, spanText, daysText string) {
		span, spanErr := parseSpan(spanText)
		days, daysErr := parseDays(daysText)
		if spanErr != nil || daysErr != nil {
			return
		}
		now := time.Date(2026, 3, 4, 12, 0, 0, 0, time.UTC)
		from, to, ok := (&Hours{[]Span{span}, days, time.UTC}).Next(now)
		if !ok || !to.After(now) || to.Sub(from) > day || from.Sub(now) > week+day {
			t.Errorf("%q on %q comes next from %v to %v", spanText, daysText, from, to)
		}
	})
}
