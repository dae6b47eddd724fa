package metrics

import "github.com/prometheus/client_golang/prometheus"

// collectorFunc is a [prometheus.Collector] that reads its values at each scrape, so that they cost nothing in between.
type collectorFunc func(chan<- prometheus.Metric)

// Describe describes nothing, which makes the registry accept whatever Collect sends.
func (collectorFunc) Describe(chan<- *prometheus.Desc) {}

func (f collectorFunc) Collect(metrics chan<- prometheus.Metric) { f(metrics) }

// oneIf returns 1 for true, and 0 for false.
func oneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}

// desc describes the metric that is called "dormouse_" and name.
func desc(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("dormouse_"+name, help, labels, nil)
}

// gauge returns one sample of the gauge d. labels are the values of its labels.
func gauge[N int | int64 | float64](d *prometheus.Desc, value N, labels ...string) prometheus.Metric {
	return prometheus.MustNewConstMetric(d, prometheus.GaugeValue, float64(value), labels...)
}

// counter returns one sample of the counter d. labels are the values of its labels.
func counter(d *prometheus.Desc, value float64, labels ...string) prometheus.Metric {
	return prometheus.MustNewConstMetric(d, prometheus.CounterValue, value, labels...)
}
