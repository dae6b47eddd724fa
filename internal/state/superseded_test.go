package state

import (
	"testing"

	"dormouse/config"
	"dormouse/internal/event"
)

func TestCopyThatALaterOwnersRetentionHasDroppedIsNotSentAgain(t *testing.T) {
	for name, next := range map[string]func(*installation){
		"evicted": func(s *installation) {
			s.ownAtEpoch(0).evictAll()
			same(s.t, s.isLocal("ann"), false)
		},
		"claimed": func(s *installation) { wantFiles(s.t, s.ownAtEpoch(3).claim("ann"), "a=2") },
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(s *installation) {
				s.ownAtEpoch(1).claimAndRelease("ann", "a=1")
				successor := startInstallation(s.t, s.bucket).ownAtEpoch(2)
				successor.change(func(sync *config.Sync) { sync.Retention = config.Retention{Last: 1} })
				successor.claimAndRelease("ann", "a=between") // after which the app has started from a newer one
				successor.claimAndRelease("ann", "a=2")

				next(s)
				same(s.t, []any{len(s.head().Snapshots), s.count(event.SyncFailed)}, []any{2, 0})
			})
		})
	}
}
