package watcher

import (
	"testing"
	"time"

	"dormouse/internal/testenv/fake"
)

func TestMemoryIsReadBeforeTheStopOrNotAtAll(t *testing.T) {
	for weighed, want := range map[bool]int64{true: appMemory, false: 0} {
		scenario(t, func(r *rig) {
			a := r.add("a", takes(fake.Stop, time.Minute), func(a *app) {
				a.cpu = func() (time.Duration, error) {
					time.Sleep(time.Second)
					return 0, nil
				}
			})
			if a.visit(); weighed {
				a.Weigh(r.Context())
			}
			r.failsWith(a.Sleep(r.Context()), nil)
			equal(r, "freed", a.Status().Freed, want)
		})
	}
}
