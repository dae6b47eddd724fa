package server

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv"
)

func TestPreviewReportsPortConflicts(t *testing.T) {
	const https, route = "tls: {acme: {email: ops@example.com}}\n", "routes:\n  db: {host: 127.0.0.1, scheme: tcp, "
	for text, want := range map[string]string{
		"http: 9280":                                                    "127.0.0.1:9280 is taken by the http listener",
		"http: 127.0.0.2:9280":                                          "",
		"http: 0\nadmin: 0":                                             "",
		route + "port: '80:1'}":                                         ":80 is taken by the http listener",
		route + "port: '443:1'}":                                        "",
		route + "port: 1, sni: db.test}":                                "route db has no HTTPS listener to share",
		https + route + "port: '443:1'}":                                ":443 is taken by the https listener",
		https + route + "port: 1, sni: db.test}":                        "",
		https + route + "port: '443:1', sni: a.test}":                   "",
		route + "port: '1:1'}\n  other: {host: 127.0.0.1, port: '1:2'}": "port 1 is claimed by the static route db too",
	} {
		file := filepath.Join(t.TempDir(), "dormouse.yaml")
		testenv.Check(t, os.WriteFile(file, []byte("docker: {enabled: false}\n"+text), 0o600))
		settings, faults := config.LoadServer(file)
		var got []string
		for _, f := range append(faults, Preview(t.Context(), settings, nil).Faults...) {
			got = append(got, f.Problem)
		}
		if strings.Join(got, "; ") != want {
			t.Errorf("%s\ngives %q; want %q", text, got, want)
		}
	}
}
