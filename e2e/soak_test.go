package e2e

import (
	"strings"
	"testing"
	"time"
)

func TestSoakLosesNothing(t *testing.T) {
	t.Parallel()
	s := newSoak(t, t.TempDir())
	s.underTraffic(s.awaitRecovery) // what is made at first use is no leak
	before := s.atRest()

	began := time.Now()
	s.underTraffic(func() {
		for done := false; !done; time.Sleep(time.Second) {
			if failures := s.takeFailures(); len(failures) > 0 {
				t.Fatalf("requests have failed: %v", failures)
			}
			s.awaitRecovery()
			if s.sent() >= s.requests && strings.Count(s.log(), "msg=napping") >= s.sleeps {
				done = s.hits() > 0
			}
		}
	})
	t.Log("the traffic lasted", time.Since(began).Round(time.Second))
	if failures := s.takeFailures(); len(failures) > 0 {
		t.Errorf("requests have failed: %v", failures)
	}
	s.wantNoLeak(before)
	s.audit(func(string) bool { return false })
}
