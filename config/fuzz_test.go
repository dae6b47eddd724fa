package config

import (
	"fmt"
	"net/url"
	"path"
	"regexp"
	"strings"
	"testing"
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
