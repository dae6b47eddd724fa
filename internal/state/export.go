package state

import (
	"context"
	"errors"
	"fmt"
	"io"

	"dormouse/config"
	"dormouse/internal/state/disk"
	"dormouse/internal/state/sink"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

// Export writes a snapshot as a tar stream, to the writer that begin returns. If idOrName is empty, it first
// takes a snapshot of the state as it is now, which works from the cache directory even if the pool's sink is
// not known. Damage that it meets starts a verification in the background.
func (m *Manager) Export(ctx context.Context, key store.Key, idOrName snapshot.ID, begin func(snapshot.Summary) io.Writer) error {
	err := m.withoutPruning(key, func(r *remoteCopy) error { return r.export(ctx, idOrName, begin) })
	switch {
	case errors.Is(err, errNoWorkload) && idOrName == "":
		return m.tenants.withLock(ctx, key, func(t *tenant) error { return t.exportWithoutSink(ctx, begin) })
	case errors.Is(err, snapshot.ErrDamaged):
		m.verifySoon(key)
	}
	return withDamageAdvice(err, verifyAdvice)
}

// export is [Manager.Export] for a tenant whose sink is known. It also
// records the checksums of the exported files, for a later import.
func (r *remoteCopy) export(ctx context.Context, idOrName snapshot.ID, begin func(snapshot.Summary) io.Writer) (err error) {
	if idOrName == "" {
		if idOrName, err = r.syncForExport(ctx); err != nil {
			return err
		}
	}
	head, summary, err := r.findSnapshot(ctx, idOrName)
	if err != nil {
		return err
	}
	index, err := r.repo.LoadIndex(ctx, head, summary.ID)
	if err != nil {
		return err
	}
	exported := mergeBases{}
	addBase := func(name string, sum [32]byte) { exported.set(name, mergeBase{Sum: formatSum(sum)}) }
	if err := r.repo.Export(ctx, index, begin(summary), addBase); err != nil {
		return err
	}
	// Without this file, an import keeps both versions of a file where it could have replaced one.
	if r.Local.makeCacheDir(r.tenant.cacheDir) == nil {
		_ = writeJSON(r.tenant.cacheDir.path(exportedFile), exported)
	}
	return nil
}

// syncForExport syncs the tenant, and returns the snapshot that has its present state, even if a conflict has
// kept that from becoming the current one. It fails for a tenant that has no files.
func (r *remoteCopy) syncForExport(ctx context.Context) (snapshot.ID, error) {
	if result, err := r.tenant.schedule.request(OnExport).Wait(ctx); errors.Is(err, ErrConflict) {
		return result.Snapshot, nil
	} else if err != nil {
		return "", fmt.Errorf("take a snapshot to export: %w", err)
	}
	head, err := r.currentHead(ctx)
	if err == nil && head.Current == "" {
		err = errNoFiles
	}
	return head.Current, err
}

// exportWithoutSink exports the cache directory of a tenant whose sink is not known. It goes by way of a
// snapshot in the scratch directory, so that the archive is like any other. The caller holds the tenant's file lock.
func (t *tenant) exportWithoutSink(ctx context.Context, begin func(snapshot.Summary) io.Writer) error {
	if t.container != "" || !t.cacheDir.hasState() {
		return errNoWorkload
	}
	root, err := t.cacheDir.access()
	if err != nil {
		return err
	}
	dir := t.Local.newScratchPath()
	defer disk.RemoveAll(dir) //nolint:errcheck // the next start removes what is left
	repo := snapshot.Repo{Sink: sink.Dir(dir), Prefix: "export/", Pool: t.key.Pool, Tenant: t.key.Tenant}
	upload := repo.Begin(snapshot.Head{}, nil)
	if _, err := upload.Capture(ctx, snapshot.Source{Dir: t.cacheDir.stateDir(), Root: root}); err != nil {
		return err
	}
	head, index, err := upload.Commit(ctx, snapshot.Summary{}, config.Retention{Last: 1})
	if err != nil {
		return err
	}
	return repo.Export(ctx, index, begin(head.Snapshots[0]), nil)
}
