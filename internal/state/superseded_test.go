package state

import (
	"testing"

	"dormouse/config"
	"dormouse/internal/event"
)

func TestCopyThatALaterOwnersRetentionHasDroppedIsNotSentAgain(t *testing.T) {
	for name, next := range map[string]func(*site){
		"evicted": func(s *site) {
			s.own(0).squeeze()
			same(s.t, s.isLocal("ann"), false)
		},
		"claimed": func(s *site) { holds(s.t, s.own(3).claim("ann"), "a=2") },
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(s *site) {
				s.own(1).session("ann", "a=1")
				heir := startSite(s.t, s.bucket).own(2)
				heir.change(func(sync *config.Sync) { sync.Retention = config.Retention{Last: 1} })
				heir.session("ann", "a=between") // after which the app has started from a newer one
				heir.session("ann", "a=2")

				next(s)
				same(s.t, []any{len(s.head().Snapshots), s.count(event.SyncFailed)}, []any{2, 0})
			})
		})
	}
}
