package metrics

import (
	"regexp"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"dormouse/internal/state"
	"dormouse/internal/state/cache"
	"dormouse/internal/testenv"
)

func TestNamesAndLabelsAreAsPromised(t *testing.T) {
	const plenty = 1000
	m, descs, collected := New(nil), make(chan *prometheus.Desc, plenty), make(chan prometheus.Metric, plenty)
	m.IncludeNode(nil)
	for _, c := range []prometheus.Collector{m.counted, m.read, newStateCollector(noServices), newPoolCollector(noPools)} {
		c.Describe(descs)
	}
	collectBacklogs(map[string]state.Backlog{"notes": {}}, collected)
	collectCache(cache.Status{LastEviction: &cache.Summary{}}, collected)
	for len(collected) > 0 {
		descs <- (<-collected).Desc()
	}
	var names []string
	for parts := regexp.MustCompile(`fqName: "(\w+)".*variableLabels: (\{.*?\})`); len(descs) > 0; {
		match := parts.FindStringSubmatch((<-descs).String())
		names = append(names, match[1]+match[2])
	}
	testenv.Promised(t, "metrics.txt", names)
}
