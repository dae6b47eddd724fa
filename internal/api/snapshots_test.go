package api

import (
	"bytes"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"dormouse/internal/archive"
	"dormouse/internal/store"
)

// stored claims a tenant, and takes a snapshot of each content of its note.
func (r *rig) stored(id string, contents ...string) (c TenantClient, snapshots []string) {
	r.Helper()
	c, dir := r.claimed(id)
	for _, content := range contents {
		r.check(os.WriteFile(filepath.Join(dir, "note"), []byte(content), 0o600))
		synced, err := c.SyncAs(r.Context(), "")
		r.check(err)
		same(r.T, []any{synced.Results[0].FilesTransferred, synced.Results[0].BytesTransferred > 0}, []any{1, true})
		snapshots = append(snapshots, string(synced.SnapshotID))
	}
	return c, snapshots
}

func TestSnapshotsAreListedAndRestored(t *testing.T) {
	r := newRig(t, "notes")
	c, ids := r.stored("acme", "old", "new")
	again, err := c.SyncAs(t.Context(), "")
	r.check(err)
	same(t, again, Synced{Success: true, SnapshotID: again.SnapshotID, Results: []SyncResult{{Success: true}}})
	status := succeed[Tenant](r, "GET /tenants/acme", "").SyncStatus
	same(t, []any{status.State, status.SnapshotID, string(again.SnapshotID), status.LastSyncAt.IsZero()}, []any{store.Synced, ids[1], ids[1], false})

	history, err := c.Snapshots(t.Context())
	r.check(err)
	var got []any
	for _, s := range history.Snapshots {
		got = append(got, string(s.ID), s.Reason, s.Files, s.Current)
	}
	same(t, got, []any{ids[1], "request", 1, true, ids[0], "request", 1, false})

	same(t, codeOf(c.Restore(t.Context(), ids[0])), "")
	same(t, r.send("GET /tenants/acme/files/note", "").Body.String(), "old")
}

func TestExportOfOneTenantIsImportedIntoAnother(t *testing.T) {
	r := newRig(t, "notes")
	c, ids := r.stored("acme", "old", "new")
	twin := r.tenant("twin")
	transfer := func(id string, overwrite bool) Imported {
		exported, err := c.Export(t.Context(), id)
		r.check(err)
		defer exported.Close()
		imported, err := twin.Import(t.Context(), exported, overwrite)
		r.check(err)
		return imported
	}
	same(t, transfer(ids[0], false), Imported{Written: 1, WrittenBytes: 3, Conflicts: []string{}})
	r.claimed("twin")
	same(t, r.send("GET /tenants/twin/files/note", "").Body.String(), "old")

	same(t, codeOf(twin.Write(t.Context(), "note", strings.NewReader("own"))), "")
	beside := transfer("", false).Conflicts
	same(t, len(beside), 1)
	same(t, r.send("GET /tenants/twin/files/"+beside[0], "").Body.String(), "new")
	transfer("", true)
	same(t, r.send("GET /tenants/twin/files/note", "").Body.String(), "new")
}

func TestExportThatBreaksOffIsNeverTakenForWhole(t *testing.T) {
	r := newRig(t, "notes")
	c, ids := r.stored("acme", "note", "a later one, from which the first cannot be repaired")
	r.check(os.RemoveAll(filepath.Join(r.local.Dir, "sink/tenants/acme/.dormouse/notes/packs")))

	exported, err := c.Export(t.Context(), ids[0])
	if err == nil {
		defer exported.Close()
		_, err = archive.Unpack(exported, t.TempDir())
	}
	saysSo(t, err, "damaged")

	defer func() { same(t, recover() == http.ErrAbortHandler, true) }() //nolint:errorlint // that very value
	r.send("GET /tenants/acme/export?snapshotId="+ids[0], "")           // by a client that reads no trailers
}

func TestWrongStateRequestIsRefused(t *testing.T) {
	r := newRig(t, "notes\nsync: {policy: {manual: false}}")
	r.claimed("acme")
	var packed bytes.Buffer
	dir := t.TempDir()
	r.check(os.WriteFile(filepath.Join(dir, "a"), make([]byte, 9000), 0o600))
	r.check(archive.Pack(&packed, dir))
	half, err := io.ReadAll(io.LimitReader(&packed, 5000))
	r.check(err)
	for _, tc := range []struct {
		line, body string
		status     int
		code       string
	}{
		{"POST /tenants/acme/sync", "", 409, "sync_disabled"},
		{"POST /tenants/stranger/sync", "", 404, "tenant_not_found"},
		{"GET /tenants/stranger/snapshots", "", 404, "tenant_not_found"},
		{"GET /tenants/stranger/export", "", 404, "tenant_not_found"},
		{"GET /tenants/acme/export?snapshotId=other", "", 404, "snapshot_not_found"},
		{"POST /tenants/acme/restore", "", 400, "bad_request"},
		{"POST /tenants/acme/restore", `{"snapshotId": "other"}`, 404, "snapshot_not_found"},
		{"PUT /tenants/acme/import", "no archive", 400, "bad_archive"},
		{"PUT /tenants/acme/import", string(half), 400, "bad_archive"},
		{"PUT /tenants/%2E%2E/import", "", 400, "invalid_tenant_id"},
		{"PUT /tenants/stranger/pin", "", 404, "tenant_not_found"},
		{"PUT /tenants/acme/pin", `{"forSeconds": -1}`, 400, "bad_request"},
		{"PUT /tenants/acme/pin", `{"forSeconds": 1e30}`, 400, "bad_request"},
	} {
		t.Run(tc.line, func(t *testing.T) { failure(t, r.send(tc.line, tc.body), tc.status, tc.code) })
	}
}
