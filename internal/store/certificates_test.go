package store

import (
	"testing"
	"time"

	"dormouse/internal/testenv"
)

func TestCertificateLockHasOneHolderUntilItExpires(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store) {
		tryLock := func(holder string, ttl time.Duration) bool {
			locked, err := s.Certificates().TryLock(t.Context(), "order", holder, ttl)
			testenv.Check(t, err)
			return locked
		}
		same(t, []bool{tryLock("a", time.Hour), tryLock("b", time.Hour), tryLock("a", 0), tryLock("b", time.Hour)}, []bool{true, false, true, true})
		testenv.Check(t, s.Certificates().ReleaseLock(t.Context(), "order", "a")) // too late
		same(t, tryLock("a", time.Hour), false)
		testenv.Check(t, s.Certificates().ReleaseLock(t.Context(), "order", "b"))
		same(t, tryLock("a", time.Hour), true)
	})
}
