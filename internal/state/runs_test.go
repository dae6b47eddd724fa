package state

import (
	"fmt"
	"testing"

	"dormouse/config"
)

// crashes has ann's app change a file and die, so many times.
func (s *installation) crashes(times int) {
	for i := range times {
		s.claim("ann", fmt.Sprint("a=broken", i))
		s.sync("ann") // as an interval may, in the moment that the app is up
		s.crash("ann")
		s.sync("ann")
	}
}

// history lists the files of ann's snapshots, newest first.
func (s *installation) history() (files []string) {
	for _, summary := range s.head().Snapshots {
		files = append(files, s.export(summary.ID))
	}
	return files
}

func keepOne(c *config.Sync) { c.Retention = config.Retention{Last: 1} }

func TestLastGoodSnapshotOutlastsACrashLoop(t *testing.T) {
	for name, before := range map[string]func(*installation){
		"released": func(s *installation) { s.claimAndRelease("ann", "a=good") },
		"released with nothing new": func(s *installation) {
			s.claim("ann", "a=good")
			s.sync("ann")
			s.release("ann")
			s.sync("ann")
		},
		"dead after a long run": func(s *installation) {
			dir := s.claim("ann", "a=good")
			s.app.stable.Store(true)
			s.sync("ann")
			s.app.stable.Store(false)
			put(s.t, dir, "a=corrupt")
			s.crash("ann")
			s.sync("ann")
		},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(s *installation) {
				s.change(keepOne)
				s.claimAndRelease("ann", "a=older")
				before(s)
				s.crashes(2)
				s.restart(0)
				s.crashes(2)
				same(s.t, s.history()[:2], []string{"a=broken1", "a=good"})
			})
		})
	}
}

func TestGoodSnapshotIsPrunedOnceTheAppRunsOnANewerOne(t *testing.T) {
	bubble(t, func(s *installation) {
		s.change(keepOne)
		s.claimAndRelease("ann", "a=good")
		s.crashes(2)
		s.claim("ann", "a=mended")
		s.app.stable.Store(true)
		s.sync("ann")
		same(s.t, s.history(), []string{"a=mended", "a=broken1"})
	})
}
