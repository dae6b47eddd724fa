package tenant

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/state"
	"dormouse/internal/state/sink"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
)

func (r *rig) sync() state.Result {
	r.Helper()
	result, err := r.m.SyncAs(r.Context(), "acme", "", "")
	r.ok(err)
	return result
}

// readFromSink reads a file of acme's current snapshot.
func (r *rig) readFromSink(name string) string {
	r.Helper()
	repo := snapshot.Repo{Sink: &r.sink, Prefix: "tenants/acme/.dormouse/notes/", Pool: poolID, Tenant: "acme"}
	head, err := repo.Head(r.Context())
	r.ok(err)
	if head.Current == "" {
		return ""
	}
	index, err := repo.LoadIndex(r.Context(), head, head.Current)
	r.ok(err)
	dir := filepath.Join(r.TempDir(), "state")
	r.ok(repo.Restore(r.Context(), index, dir, nil))
	data, _ := os.ReadFile(filepath.Join(dir, name)) // a missing file reads as empty
	return string(data)
}

func (r *rig) makeSinkUnavailable() {
	r.sink.SetFault(func(string, string) error { return sink.ErrUnavailable })
}

// importNote imports a file of that name, with the tenant's id in it.
func (r *rig) importNote(tenant, name string) error {
	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	r.ok(errors.Join(w.WriteHeader(&tar.Header{Name: name, Mode: 0o644, Size: int64(len(tenant))}), errOf(io.WriteString(w, tenant)), w.Close()))
	return errOf(r.m.Import(r.Context(), tenant, "", false, func(context.Context) io.Reader { return &archive }))
}

func reserving(w *config.Workload) { w.Pool.AffinityTTL = time.Hour }

func TestEveryEndOfAClaimGetsTheAppsLastWriteIntoTheSink(t *testing.T) {
	for name, end := range map[string]func(*rig){
		"release":     func(r *rig) { r.ok(r.tryRelease("acme")) },
		"reservation": func(r *rig) { r.change(reserving); r.ok(r.tryRelease("acme")) },
		"expiry":      func(r *rig) { r.change(func(w *config.Workload) { w.Limits.MaxLifetime = instant }); pass(moment) },
		"idleness":    func(r *rig) { r.change(func(w *config.Workload) { w.Pool.IdleTimeout = instant }); pass(moment) },
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, nil, func(r *rig) {
				container := r.claimWithNote("acme")
				end(r)
				equal(r, "the note", r.readFromSink("note"), "acme")
				equal(r, "the last write", r.readFromSink("halted"), container)
			})
		})
	}
}

func TestSnapshotsNeitherWakeATenantNorKeepItAwake(t *testing.T) {
	bubble(t, func(w *config.Workload) { w.Sleep.IdleTimeout, w.Sync.Interval = 10*moment, 3*moment }, func(r *rig) {
		container := r.claimWithNote("acme")
		starts, used := r.engine.Count(container, fake.Start), r.status("acme").Times.Used
		pass(15 * moment)
		equal(r, "the last write", r.readFromSink("halted"), container)
		uploaded := r.sink.Uploaded()
		pass(15 * moment)
		equal(r, "changed paths", r.sync().Changed, 0)
		equal(r, "uploaded bytes", r.sink.Uploaded(), uploaded)
		equal(r, "the container", r.engine.Container(container).State, provider.Stopped)
		equal(r, "starts", r.engine.Count(container, fake.Start), starts)
		equal(r, "the last activity", r.status("acme").Times.Used, used)
	})
}

func TestFreezeDelaysCommandsAndTheRelease(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		container := r.claimWithNote("acme")
		app := r.app("acme")
		freeze := func(ctx context.Context, still func()) error {
			return errOf(app.Freeze(ctx, func() error { still(); return nil }))
		}
		var ran, released <-chan error
		r.ok(freeze(r.Context(), func() {
			ran = begin(func() error { return r.exec("acme") })
			equal(r, "commands", r.ran(), "")
			equal(r, "the container", r.engine.Container(container).State, provider.Paused)
			r.ok(errOf(os.Stat(frozenMarker(r.local, container))))
		}))
		r.ok(<-ran)
		r.refused(errOf(os.Stat(frozenMarker(r.local, container))), os.ErrNotExist)

		r.delay(fake.Stop, 2*moment)
		r.ok(freeze(r.Context(), func() {
			released = begin(func() error { return r.tryRelease("acme") })
			equal(r, "stops", r.engine.Count(container, fake.Stop), 0)
		}))
		// The release needs the files, so a snapshot that waits for it must be able to give up.
		ctx, cancel := context.WithTimeout(r.Context(), moment)
		defer cancel()
		r.refused(freeze(ctx, func() {}), context.DeadlineExceeded)
		r.ok(<-released)
	})
}

func TestReleaseDuringAnUploadGetsASnapshotOfItsOwn(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		container := r.claimWithNote("acme")
		r.sink.SetFault(func(string, string) error { time.Sleep(moment); return nil })
		synced := begin(func() error { return errOf(r.m.SyncAs(r.Context(), "acme", "", "")) })
		for r.status("acme").Sync.State != store.Syncing {
			pass(instant)
		}
		r.ok(errors.Join(r.tryRelease("acme"), <-synced))
		equal(r, "the last write", r.readFromSink("halted"), container)
	})
}

func TestContainerThatACrashLeftFrozenIsResumed(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		container := r.claimWithNote("acme")
		r.restart(func() {
			r.ok(os.WriteFile(frozenMarker(r.local, container), nil, 0o600))
			r.engine.SetState(container, provider.Paused)
		})
		pass(moment)
		equal(r, "the container", r.engine.Container(container).State, provider.Running)
	})
}

func TestReservedContainerGetsItsFinalSnapshotAfterACrash(t *testing.T) {
	bubble(t, func(w *config.Workload) { reserving(w); w.Sync.Interval = 0 }, func(r *rig) {
		container := r.claimWithNote("acme")
		r.makeSinkUnavailable()
		r.refused(r.tryRelease("acme"), sink.ErrUnavailable)
		r.restart(func() {
			r.sql(`DELETE FROM syncs`) // as if it had not got as far as failing
			r.sink.SetFault(nil)
		})
		pass(moment)
		equal(r, "the last write", r.readFromSink("halted"), container)
		equal(r, "the container", r.engine.Container(container).State, provider.Stopped)
		equal(r, "its next container", r.hasNote("acme"), container)
	})
}

func TestReleaseWhileTheSinkIsUnavailableEndsTheClaimAndKeepsTheFiles(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		r.claimWithNote("acme")
		r.makeSinkUnavailable()
		r.refused(r.tryRelease("acme"), sink.ErrUnavailable)
		r.is("acme", Released)
		equal(r, "the sync", r.status("acme").Sync.State, store.SyncFailing)
		r.hasNote("acme")
	})
}

func TestClaimWhoseDirectoryIsLostGoesOnFromItsSnapshot(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		container := r.claimWithNote("acme")
		r.sync()
		r.restart(func() { r.ok(os.RemoveAll(r.path(container, "."))) })
		pass(moment)
		equal(r, "it has a new container", r.hasNote("acme") != container, true)
	})
}

func TestRestoreMovesAClaimToANewContainerWithItsLifetime(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		container := r.claimWithNote("acme")
		claimed, first := r.status("acme").Times.Created, r.sync().Snapshot
		r.ok(write(r.Context(), r.m, "acme", "later"))
		pass(moment)
		r.refused(errOf(r.m.Restore(r.Context(), "acme", "", "other")), state.ErrUnknownSnapshot)
		equal(r, "the container after a refusal", r.status("acme").Container, container)

		status, err := r.m.Restore(r.Context(), "acme", "", first)
		r.ok(err)
		equal(r, "it has a new container", status.State == Claimed && status.Container != container, true)
		equal(r, "the claim's beginning", status.Times.Created, claimed)
		equal(r, "the files", r.read(status.Container, "note")+r.read(status.Container, "later"), "acme")
	})
}

func TestRestoreThatCannotKeepThePresentStateChangesNothing(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		r.claimWithNote("acme")
		first := r.sync().Snapshot
		r.ok(write(r.Context(), r.m, "acme", "later"))
		r.sink.SetFault(func(op, _ string) error {
			if op == "put" {
				return sink.ErrUnavailable
			}
			return nil
		})
		r.refused(errOf(r.m.Restore(r.Context(), "acme", "", first)), sink.ErrUnavailable)
		r.is("acme", Claimed)
		equal(r, "the later file", r.read(r.status("acme").Container, "later"), "acme")
	})
}

func TestFilesFromOutsideAreActivity(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		r.ok(r.importNote("acme", "note"))
		container := r.hasNote("acme")
		for name, bring := range map[string]func() error{
			"imported": func() error { return r.importNote("acme", "imported") },
			"plain": func() error {
				return errors.Join(r.sink.Put(r.Context(), "tenants/acme/plain", bytes.NewReader([]byte("acme")), 4), errOf(r.m.SyncAs(r.Context(), "acme", "", "")))
			},
		} {
			pass(moment)
			before := time.Now()
			r.ok(bring())
			equal(r, name, r.read(container, name), "acme")
			equal(r, name+" is activity", r.status("acme").Times.Used.Before(before), false)
		}
	})
}

func TestSyncOnRequestCanBeTurnedOff(t *testing.T) {
	bubble(t, func(w *config.Workload) { w.Sync.Manual = false }, func(r *rig) {
		r.claimWithNote("acme")
		r.refused(errOf(r.m.SyncAs(r.Context(), "acme", "", "")), ErrSyncOff)
		r.refused(errOf(r.m.SyncAs(r.Context(), "stranger", "", "")), ErrUnknownTenant)
		equal(r, "uploaded bytes", r.sink.Uploaded(), 0)
	})
}
