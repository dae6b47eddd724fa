package metrics

import (
	"regexp"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"dormouse/config"
	"dormouse/internal/catalog"
	"dormouse/internal/state"
	"dormouse/internal/state/cache"
	"dormouse/internal/tenant"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
	"dormouse/watcher"
)

func TestNamesAndLabelsAreAsPromised(t *testing.T) {
	const plenty = 1000
	m, descs, collected := New(nil), make(chan *prometheus.Desc, plenty), make(chan prometheus.Metric, plenty)
	m.IncludeNode(nil)
	for _, c := range []prometheus.Collector{m.counted, m.read} {
		c.Describe(descs)
	}
	w, engine := watcher.New(func(watcher.Event) {}), new(fake.Engine)
	defer w.Close()
	service := w.Add(engine, engine.Create(provider.Container{Name: "a"}, fake.App{}), watcher.Spec{Name: "a", Sleep: config.DefaultSleep()})
	collectServices(catalog.View{Services: []catalog.Service{{Watched: service}}, Engines: make([]catalog.EngineStatus, 1)}, collected)
	collectPools(tenant.View{Pools: []tenant.PoolView{{Workload: new(config.Workload)}}}, collected)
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
