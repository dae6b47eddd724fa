package state

import (
	"fmt"
	"testing"
	"testing/synctest"

	"dormouse/internal/store"
)

func TestLargeInstallationLooksIntoItsHomesOnceItServes(t *testing.T) {
	bubble(t, func(s *site) {
		s.session("ann", "a=1")
		s.Close()
		// A database that lacks her, and has copies that the disk has not.
		rows := make([]store.CacheEntry, 1001)
		for i := range rows {
			rows[i] = store.CacheEntry{Key: key(fmt.Sprint("gone", i)), Local: true}
		}
		s.ok(s.Store.UpdateCache(s.t.Context(), rows, []store.Key{key("ann")}))
		s.ok(s.Store.DeleteTenant(s.t.Context(), key("ann")))
		serving := make(chan struct{})
		s.options.Serving = serving
		s.start()
		s.claim("bob", "b=1")

		standing := func() string {
			synctest.Wait()
			return fmt.Sprint(s.Cache.Status(s.ctx).Entries, " copies, rebuilt ", s.RebuiltTenants() > 0)
		}
		before := standing()
		close(serving)
		if after := standing(); before != "1002 copies, rebuilt false" || after != "2 copies, rebuilt true" {
			s.t.Errorf("before it serves: %s; after: %s", before, after)
		}
	})
}
