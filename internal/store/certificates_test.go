package store

import (
	"testing"
	"time"

	"dormouse/internal/testenv"
)

func TestCertificateLockHasOneHolderUntilItExpires(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store) {
		hold := func(holder string, term time.Duration) bool {
			held, err := s.Certificates().TryLock(t.Context(), "order", holder, term)
			testenv.Check(t, err)
			return held
		}
		same(t, []bool{hold("a", time.Hour), hold("b", time.Hour), hold("a", 0), hold("b", time.Hour)}, []bool{true, false, true, true})
		testenv.Check(t, s.Certificates().Unlock(t.Context(), "order", "a")) // too late
		same(t, hold("a", time.Hour), false)
		testenv.Check(t, s.Certificates().Unlock(t.Context(), "order", "b"))
		same(t, hold("a", time.Hour), true)
	})
}
