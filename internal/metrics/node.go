package metrics

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"dormouse/internal/cluster"
)

// IncludeNode adds how a node stands in its cluster.
func (m *Metrics) IncludeNode(node *cluster.Node) {
	registered := promauto.With(prometheus.WrapRegistererWithPrefix("dormouse_", m.read))
	registered.NewGaugeFunc(prometheus.GaugeOpts{Name: "node_live", Help: "1 while the node has renewed its row in time."},
		func() float64 { return float64(oneIf(node.Live())) })
	registered.NewGaugeFunc(prometheus.GaugeOpts{Name: "node_tenants", Help: "Tenants that the node owns."},
		func() float64 { return float64(len(node.Tenants())) })
}
