package bench

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"dormouse/internal/testenv"
)

// BenchmarkSleepers reports what a server costs while all of its containers sleep.
// Each round is a fresh start, and then a watch on the idle process.
func BenchmarkSleepers(b *testing.B) {
	const idle = 10 * time.Second
	type cost struct{ startMS, residentMB, descriptors, coreShare float64 }
	docker, image := testenv.NeedDocker(b), suite.Image(b, suite.AppImage(b))
	scope, made := suite.NewServer(b, ""), 0
	for _, count := range []int{0, 100, 1000} {
		for ; made < count; made++ {
			docker.Create(b, "sleeper", append(scope.Labels(fmt.Sprint("proxy.aliases=app", made), "proxy.idle_timeout=5m"), image)...)
		}
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			s := suite.NewServer(b, "")
			s.Scope = scope.Scope
			s.SetSettings("")
			costs := alternate(b, func() (c cost) {
				c.startMS = startUp(s).Seconds() * 1000
				defer s.Stop(syscall.SIGTERM) //nolint:errcheck // it has been measured
				time.Sleep(idle / 5)
				before := cpuTime(b, s.PID())
				time.Sleep(idle)
				c.coreShare = (cpuTime(b, s.PID()) - before).Seconds() / idle.Seconds()
				open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", s.PID()))
				testenv.Check(b, err)
				c.residentMB, c.descriptors = residentKB(b, s.PID())*1024/mb, float64(len(open))
				awake := func(line string) bool { return !strings.Contains(line, "napping") }
				if asleep := len(slices.DeleteFunc(strings.Split(s.Do("status"), "\n"), awake)); asleep != count {
					b.Fatalf("%d services sleep; want %d", asleep, count)
				}
				return c
			})[0]
			report := func(unit string, figure func(cost) float64) { b.ReportMetric(quantile(each(costs, figure), .5), unit) }
			report("start-ms", func(c cost) float64 { return c.startMS })
			report("resident-MB", func(c cost) float64 { return c.residentMB })
			report("descriptors", func(c cost) float64 { return c.descriptors })
			report("%-of-a-core", func(c cost) float64 { return 100 * c.coreShare })
		})
	}
}
