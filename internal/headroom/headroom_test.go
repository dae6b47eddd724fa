package headroom

import (
	"runtime"
	"runtime/metrics"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/internal/testenv"
)

type fakeCollector struct {
	live    uint64
	reports chan func()

	mu                 sync.Mutex
	percent, givenBack int
}

func (c *fakeCollector) afterCycle(report func()) { c.reports <- report }
func (c *fakeCollector) liveBytes() uint64        { return c.live }

func (c *fakeCollector) setPercent(percent int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.percent = percent
}

func (c *fakeCollector) freeOSMemory() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.givenBack++
}

func TestRoomIsGivenOnlyWhileBusy(t *testing.T) {
	for name, c := range map[string]struct {
		live               uint64
		cycles             int
		gap, rest          time.Duration
		percent, givenBack int
	}{
		"seldom collecting":  {1 << 20, 100, time.Second, 0, 100, 0},
		"a short burst":      {1 << 20, 7, time.Millisecond, time.Minute, 100, 0},
		"busy":               {1 << 20, 8, time.Millisecond, 4 * time.Second, 600, 0},
		"busy, a fair heap":  {10 << 20, 8, time.Millisecond, 0, 200, 0},
		"busy, a large heap": {1 << 30, 8, time.Millisecond, 0, 100, 0},
		"busy, and then not": {1 << 20, 8, time.Millisecond, time.Hour, 100, 1},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				gc := &fakeCollector{live: c.live, reports: make(chan func(), 1), percent: 100}
				go tune(t.Context(), gc)
				for range c.cycles {
					time.Sleep(c.gap)
					(<-gc.reports)()
				}
				time.Sleep(c.rest)
				synctest.Wait()
				gc.mu.Lock()
				defer gc.mu.Unlock()
				if gc.percent != c.percent || gc.givenBack != c.givenBack {
					t.Errorf("GOGC is %d and memory was given back %d times; want %d and %d", gc.percent, gc.givenBack, c.percent, c.givenBack)
				}
			})
		})
	}
}

func TestRealCollectionsAreNoticed(t *testing.T) {
	t.Setenv("GOGC", "")
	go Maintain(t.Context())
	testenv.Eventually(t, "the heap has room", func() bool {
		for range 4 * busyCycles {
			runtime.GC()
		}
		sample := []metrics.Sample{{Name: "/gc/gogc:percent"}}
		metrics.Read(sample)
		return sample[0].Value.Uint64() == 600
	})
}
