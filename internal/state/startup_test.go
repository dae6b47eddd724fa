package state

import (
	"fmt"
	"testing"
	"testing/synctest"

	"dormouse/internal/store"
)

func TestLargeInstallationScansItsCacheDirectoriesOnceItServes(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claimAndRelease("ann", "a=1")
		s.Close()
		// The database lacks ann, and lists local copies that are not on the disk.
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

		describe := func() string {
			synctest.Wait()
			return fmt.Sprint(s.Cache.Status(s.ctx()).Entries, " copies, rebuilt ", s.RebuiltTenants() > 0)
		}
		before := describe()
		close(serving)
		if after := describe(); before != "1002 copies, rebuilt false" || after != "2 copies, rebuilt true" {
			s.t.Errorf("before it serves: %s; after: %s", before, after)
		}
	})
}
