// Package bench measures the built binary against a yardstick, in turns, and
// reports their ratio. Run it with:
//
//	go test ./bench -bench . -benchtime 30x
package bench

import (
	"bytes"
	"context"
	"net"
	"net/http"
	"slices"
	"testing"
	"time"

	"dormouse/internal/testenv"
)

var suite testenv.Suite

func TestMain(m *testing.M) {
	defer suite.Close()
	m.Run()
}

// restBetweenRuns lets the engine finish the background work of one run before the next.
const restBetweenRuns = 300 * time.Millisecond

// timedRun times work, after a rest, and then undoes it.
func timedRun(work, undo func()) func() time.Duration {
	return func() time.Duration {
		defer undo()
		time.Sleep(restBetweenRuns)
		began := time.Now()
		work()
		return time.Since(began)
	}
}

// compare is compareTo for a yardstick that is the engine.
func compare(b *testing.B, ours, yardstick func() time.Duration) {
	b.Helper()
	compareTo(b, "engine", ours, yardstick)
}

// compareTo reports the median of the paired ratios, with its quartiles.
func compareTo(b *testing.B, name string, ours, yardstick func() time.Duration) {
	b.Helper()
	ours() // neither first turn is typical
	yardstick()
	times := alternate(b, ours, yardstick)
	milliseconds := func(d time.Duration) float64 { return d.Seconds() * 1000 }
	our, their := each(times[0], milliseconds), each(times[1], milliseconds)
	ratios := divide(our, their)
	b.ReportMetric(quantile(our, .5), "dormouse-ms")
	b.ReportMetric(quantile(their, .5), name+"-ms")
	b.ReportMetric(quantile(ratios, .5), "ratio")
	b.ReportMetric(quantile(ratios, .25), "ratio-p25")
	b.ReportMetric(quantile(ratios, .75), "ratio-p75")
}

// alternate calls each function once in every round, and returns the results of each. The order rotates.
func alternate[T any](b *testing.B, turns ...func() T) [][]T {
	b.Helper()
	results := make([][]T, len(turns))
	for round := 0; b.Loop(); round++ {
		for i := range turns {
			i = (i + round) % len(turns)
			results[i] = append(results[i], turns[i]())
		}
	}
	b.ReportMetric(0, "ns/op")
	return results
}

func each[T, U any](values []T, convert func(T) U) (converted []U) {
	for _, value := range values {
		converted = append(converted, convert(value))
	}
	return converted
}

// divide pairs the results of one round, which the machine's other work has slowed alike.
func divide(ours, theirs []float64) (ratios []float64) {
	for i := range ours {
		ratios = append(ratios, ours[i]/theirs[i])
	}
	return ratios
}

func quantile(values []float64, q float64) float64 {
	return slices.Sorted(slices.Values(values))[int(q*float64(len(values)))]
}

// bareEngine returns a function that posts to the engine's API, with nothing in between.
func bareEngine(b *testing.B) func(path string, body ...byte) {
	b.Helper()
	client := http.Client{Transport: &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", "/var/run/docker.sock")
	}}}
	return func(path string, body ...byte) {
		res, err := client.Post("http://docker"+path, "application/json", bytes.NewReader(body))
		testenv.Check(b, err)
		res.Body.Close()
		if res.StatusCode >= http.StatusMultipleChoices {
			b.Fatalf("POST %s: %s", path, res.Status)
		}
	}
}

func get(b *testing.B, s *testenv.Server, host string) {
	b.Helper()
	if answer := s.Get(host); answer.Status != http.StatusOK {
		b.Fatalf("%s answered %+v", host, answer)
	}
}

// startUp times a server from its command to its first answer. It listens long before that.
func startUp(s *testenv.Server) time.Duration {
	began := time.Now()
	s.Launch()
	for !s.Exited() && s.Get("nobody.invalid").Status == 0 {
		time.Sleep(time.Millisecond)
	}
	took := time.Since(began)
	s.AwaitLog(s.Admin)
	return took
}
