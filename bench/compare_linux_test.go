package bench

import (
	"fmt"
	"strings"
	"testing"
	"text/tabwriter"
)

// score is the outcome of one run.
type score struct {
	figure float64
	// work is how many requests, or gigabytes, the proxy's CPU time is shared among.
	work float64
	cpu  float64
}

// compareProxies puts a load on each proxy in turns. It prints their medians, and the ratio of the
// first one's figure to each other's: the median of the rounds, with its quartiles.
func compareProxies(b *testing.B, unit, cpuUnit string, load func(front) score, fronts ...front) {
	b.Helper()
	turns := each(fronts, func(p front) func() score {
		load(p) // a first turn is not typical
		return func() score {
			before := cpuTime(b, p.pid)
			s := load(p)
			s.cpu = float64((cpuTime(b, p.pid) - before).Microseconds()) / s.work
			return s
		}
	})
	scores := alternate(b, turns...)

	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 3, ' ', 0)
	fmt.Fprintf(table, "\n\t%s\t%s\t%s's ratio to it\n", unit, cpuUnit, fronts[0].name)
	figure := func(s score) float64 { return s.figure }
	for i, p := range fronts {
		figures, cpu := each(scores[i], figure), each(scores[i], func(s score) float64 { return s.cpu })
		fmt.Fprintf(table, "%s\t%.0f\t%.1f\t", p.name, quantile(figures, .5), quantile(cpu, .5))
		if i > 0 {
			ratios := divide(each(scores[0], figure), figures)
			fmt.Fprintf(table, "%.2f (%.2f to %.2f)", quantile(ratios, .5), quantile(ratios, .25), quantile(ratios, .75))
			b.ReportMetric(quantile(ratios, .5), "x-"+p.name)
		}
		fmt.Fprintln(table)
	}
	table.Flush()
	b.Log(strings.TrimRight(text.String(), "\n"))
}
