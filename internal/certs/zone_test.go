package certs

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/libdns/libdns"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/acme"
)

const cloudflareToken = "a-token"

// newCloudflare starts a stand-in for Cloudflare's API that writes to server. A record's id is its name and text.
func newCloudflare(t *testing.T, server *acme.DNS) string {
	t.Helper()
	mux := http.NewServeMux()
	handle := func(pattern string, result func(*http.Request) string) {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Authorization") != "Bearer "+cloudflareToken {
				http.Error(w, `{"success":false,"errors":[{"code":10000,"message":"Authentication error"}]}`, http.StatusForbidden)
				return
			}
			fmt.Fprintf(w, `{"success":true,"errors":[],"result":%s}`, result(r))
		})
	}
	handle("GET /zones", func(r *http.Request) string {
		if r.FormValue("name")+"." != acme.Zone {
			return "[]"
		}
		return `[{"id":"z1"}]`
	})
	handle("POST /zones/z1/dns_records", func(r *http.Request) string {
		var record cloudflareItem
		if err := json.NewDecoder(r.Body).Decode(&record); err != nil || record.Type != "TXT" || record.TTL < 60 || !strings.HasPrefix(record.Content, `"`) {
			t.Errorf("Cloudflare would refuse %+v (%v)", record, err)
		}
		server.Set(record.Name+".", strings.Trim(record.Content, `"`), true)
		return "{}"
	})
	handle("GET /zones/z1/dns_records", func(r *http.Request) string {
		var records []string
		for _, text := range server.TXT(r.FormValue("name.exact") + ".") {
			records = append(records, fmt.Sprintf(`{"id":"%s=%s","content":"\"%[2]s\""}`, r.FormValue("name.exact"), text))
		}
		return "[" + strings.Join(records, ",") + "]"
	})
	handle("DELETE /zones/z1/dns_records/{id}", func(r *http.Request) string {
		name, text, _ := strings.Cut(r.PathValue("id"), "=")
		server.Set(name+".", text, false)
		return "{}"
	})
	api := httptest.NewServer(mux)
	t.Cleanup(api.Close)
	return api.URL
}

func TestProvidersChangeOnlyTheirOwnRecord(t *testing.T) {
	for provider, refusals := range map[config.DNSProvider][2]string{
		config.RFC2136:    {"NOTAUTH", "check key"},
		config.Cloudflare: {"sees 0 zones named other.test", "Authentication error"},
	} {
		t.Run(string(provider), func(t *testing.T) {
			server := acme.NewDNS(t)
			settings, o := dnsSettings(provider, server), Options{cloudflareAPI: newCloudflare(t, server)}
			zone, name, ours := newDNSProvider(settings, o), "_acme-challenge."+acme.Zone, []libdns.Record{libdns.TXT{Name: "_acme-challenge", Text: "ours"}}
			server.Set(name, "theirs", true)

			added, err := zone.AppendRecords(t.Context(), acme.Zone, ours)
			testenv.Check(t, err)
			want(t, "texts", fmt.Sprint(server.TXT(name)), "[theirs ours]")
			_, err = zone.DeleteRecords(t.Context(), acme.Zone, added)
			testenv.Check(t, err)
			want(t, "texts", fmt.Sprint(server.TXT(name)), "[theirs]")

			_, err = zone.AppendRecords(t.Context(), "other.test.", ours)
			mentions(t, err, refusals[0])
			settings.Key, settings.APIToken = "d3Jvbmch", "d3Jvbmch"
			_, err = newDNSProvider(settings, o).AppendRecords(t.Context(), acme.Zone, ours)
			mentions(t, err, refusals[1])
			want(t, "the secret is in the error", strings.Contains(err.Error(), "d3Jvbmch"), false)
		})
	}
}
