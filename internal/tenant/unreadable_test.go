package tenant

import (
	"os"
	"testing"

	"dormouse/internal/store"
)

func TestSyncNeedsNoReadableDatabase(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		container := r.claim("acme")
		r.ok(os.WriteFile(r.path(container, "note"), []byte("latest"), 0o600))
		r.ok(r.importNote("released", "note"))
		r.sql(`ALTER TABLE tenants RENAME TO unreadable`)

		r.sync()
		equal(r, "the note in the sink", r.readFromSink("note"), "latest")
		for _, pool := range []string{"", poolID} {
			r.ok(errOf(r.m.SyncAs(r.Context(), "released", pool, "")))
			r.refused(errOf(r.m.SyncAs(r.Context(), "stranger", pool, "")), store.ErrUnreadable)
		}
	})
}
