package api

import (
	"net/http"
	"strings"
	"testing"

	"dormouse/internal/testenv/fake"
)

func TestBrowserWithoutTheTokenGetsOnlyTheShell(t *testing.T) {
	a, _ := newAdmin(t)
	visit := func(path, authorization string) *http.Request {
		r := request(http.MethodGet, path, authorization)
		r.Header.Set("Accept", "text/html,*/*")
		return r
	}
	for authorization, status := range map[string]int{"": http.StatusUnauthorized, "Bearer " + token: http.StatusOK} {
		w := ask(a.Handler(), visit("/", authorization))
		same(t, w.Code, status)
		page := w.Body.String()
		same(t, []bool{strings.HasSuffix(page, "</html>\n"), strings.Contains(page, "wiki"), strings.Contains(page, token)}, []bool{true, false, false})
	}
	failure(t, ask(a.Handler(), visit(prefix+"/history", "")), http.StatusUnauthorized, "unauthorized")
}

func TestAnotherSiteChangesNothingEvenWithTheToken(t *testing.T) {
	a, engine := newAdmin(t)
	for header, value := range map[string]string{"Sec-Fetch-Site": "same-site", "Origin": "http://other.example.com"} {
		r := request(http.MethodPost, prefix+"/services/wiki/wake", "Bearer "+token)
		r.Header.Set(header, value)
		failure(t, ask(a.Handler(), r), http.StatusForbidden, "cross_origin")
	}
	same(t, engine.Count("wiki", fake.Start), 0)
}

func TestDashboardLinkHasTheTokenInItsFragment(t *testing.T) {
	for address, host := range map[string]string{"[::1]:9280": "[::1]", ":9280": "localhost", "0.0.0.0:9280": "localhost", "box:9280": "box"} {
		same(t, Client{Address: address, Token: "a+b&c"}.DashboardURL(), "http://"+host+":9280/#token=a%2Bb%26c")
	}
}
