package e2e

import (
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"dormouse/internal/testenv"
	"dormouse/internal/testenv/s3server"
)

func TestExamplesPassCheck(t *testing.T) {
	t.Parallel()
	s := suite.NewServer(t, "")
	s.Env = []string{
		"DOCKER_HOST=unix://" + filepath.Join(s.Dir, "none.sock"), // the machine's labels are not their fault
		"S3_ACCESS_KEY_ID=id", "S3_SECRET_ACCESS_KEY=secret",
		"AWS_ENDPOINT_URL=" + s3server.StartBucket(t, "example-notes").URL, // in place of Amazon
	}
	for example, route := range map[string]string{
		".":            "files.*",
		"swarm":        "No routes",
		"https":        "nas.example.com",
		"tenants":      "{tenant}.notes.example.com",
		"behind-proxy": "No routes",
	} {
		contains(t, s.Do("check", filepath.Join("../examples", example, "dormouse.yaml")), route, "No faults")
	}
}

// grafanaQueries returns the PromQL of the dashboard's variables and panels.
func grafanaQueries(t *testing.T) (queries []string) {
	t.Helper()
	text, err := os.ReadFile("../examples/grafana.json")
	testenv.Check(t, err)
	var dashboard struct {
		Templating struct {
			List []struct{ Type, Query string }
		}
		Panels []struct{ Targets []struct{ Expr string } }
	}
	testenv.Check(t, json.Unmarshal(text, &dashboard))
	for _, variable := range dashboard.Templating.List {
		if variable.Type == "query" {
			metric, label, _ := strings.Cut(strings.TrimPrefix(variable.Query, "label_values("), ", ")
			queries = append(queries, "sum by ("+label+" ("+metric+")")
		}
	}
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, target.Expr)
		}
	}
	want(t, len(queries) > len(dashboard.Templating.List), true)
	return queries
}

// selection returns the metrics that a query reads, and how each label that it
// relies on begins in a series: name="value" if it asks for one value, else name=.
func selection(query string) (metrics, labels []string) {
	for _, matcher := range regexp.MustCompile(`(\w+)(?:=~|=("[^"]*"))`).FindAllStringSubmatch(query, -1) {
		labels = append(labels, matcher[1]+"="+matcher[2])
	}
	for _, grouping := range regexp.MustCompile(`by \((.*?)\)`).FindAllStringSubmatch(query, -1) {
		for label := range strings.SplitSeq(grouping[1], ", ") {
			labels = append(labels, label+"=")
		}
	}
	// Without labels, ranges and functions, every word is a metric.
	bare := regexp.MustCompile(`\{.*?\}|\[.*?\]|\w+ by \(.*?\)|\w+\(`).ReplaceAllString(query, " ")
	addedByPrometheus := func(label string) bool { return label == "instance=" }
	return regexp.MustCompile(`[A-Za-z_]\w*`).FindAllString(bare, -1), slices.DeleteFunc(labels, addedByPrometheus)
}

func TestGrafanaDashboardReadsWhatTheServerExposes(t *testing.T) {
	t.Parallel()
	l := newTenantServer(t, asProcess(t)+byHost)
	l.Serve()
	// A counter has no series until it has counted.
	l.Claim("acme")
	l.Do("sleep", "acme@notes")
	want(t, l.put("acme", "note", "x"), ok(""))
	l.Sync("acme")
	l.AwaitMetric(`wakes_total{result="ready",service="*@notes"} 1`)
	l.AwaitMetric(`snapshots_total{pool_id="notes"} 1`)
	l.AwaitMetric(`requests_total{service="*@notes",status="200"} 1`)
	page := strings.Split(l.API(http.MethodGet, "/metrics", "").Body, "\n")

	for _, query := range grafanaQueries(t) {
		metrics, labels := selection(query)
		if len(metrics) == 0 {
			t.Errorf("%s reads no metric", query)
		}
		for _, metric := range metrics {
			if !slices.ContainsFunc(page, func(series string) bool {
				lacks := func(label string) bool {
					return !strings.Contains(series, "{"+label) && !strings.Contains(series, ","+label)
				}
				return (strings.HasPrefix(series, metric+"{") || strings.HasPrefix(series, metric+" ")) && !slices.ContainsFunc(labels, lacks)
			}) {
				t.Errorf("the server has no series of %s with %v, for %s", metric, labels, query)
			}
		}
	}
}
