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

// Export writes a snapshot as a tar stream, to the writer that begin returns.
// Without an id or a name, it takes one of the state as it is now.
func (k *Manager) Export(ctx context.Context, key store.Key, idOrName snapshot.ID, begin func(snapshot.Summary) io.Writer) error {
	err := k.reading(key, func(t *tenant, v *vault) error { return k.export(ctx, t, v, idOrName, begin) })
	switch {
	case errors.Is(err, errNoWorkload) && idOrName == "":
		return k.exportHome(ctx, key, begin)
	case errors.Is(err, snapshot.ErrDamaged):
		k.verifySoon(key)
	}
	return withAdvice(err, verifyAdvice)
}

func (k *Manager) export(ctx context.Context, t *tenant, v *vault, idOrName snapshot.ID, begin func(snapshot.Summary) io.Writer) (err error) {
	if idOrName == "" {
		if idOrName, err = k.latest(ctx, t.key); err != nil {
			return err
		}
	}
	head, summary, err := k.find(ctx, t, v, idOrName)
	if err != nil {
		return err
	}
	repo := v.repo(t.key.Tenant)
	index, err := repo.Load(ctx, head, summary.ID)
	if err != nil {
		return err
	}
	exported := ledger{}
	if err := repo.Export(ctx, index, begin(summary), func(name string, sum [32]byte) { exported.set(name, entry{Sum: hexOf(sum[:])}) }); err != nil {
		return err
	}
	// Without it an import keeps both of two files, where it could have replaced one.
	if k.Local.makeHome(t.home) == nil {
		_ = writeJSON(t.home.path(exportedFile), exported)
	}
	return nil
}

func (k *Manager) latest(ctx context.Context, key store.Key) (snapshot.ID, error) {
	if result, err := k.Sync(ctx, key, OnExport); errors.Is(err, ErrConflict) {
		return result.Snapshot, nil
	} else if err != nil {
		return "", fmt.Errorf("take a snapshot to export: %w", err)
	}
	head, err := k.History(ctx, key)
	if err == nil && head.Current == "" {
		err = errNoFiles
	}
	return head.Current, err
}

// exportHome writes the local copy of a tenant whose sink is not known. It goes by
// way of a snapshot in the scratch directory, so that the archive is like any other.
func (k *Manager) exportHome(ctx context.Context, key store.Key, begin func(snapshot.Summary) io.Writer) error {
	return k.urgently(ctx, key, func(t *tenant) error {
		if t.container != "" || !t.home.hasState() {
			return errNoWorkload
		}
		root, err := t.home.access()
		if err != nil {
			return err
		}
		dir := k.Local.scratch()
		defer disk.RemoveAll(dir) //nolint:errcheck // the next start removes what is left
		repo := snapshot.Repo{Sink: sink.Dir(dir), Prefix: "export/", Pool: key.Pool, Tenant: key.Tenant}
		upload := repo.Begin(snapshot.Head{}, nil)
		if _, err := upload.Capture(ctx, snapshot.Source{Dir: t.home.state(), Root: root}); err != nil {
			return err
		}
		head, index, err := upload.Commit(ctx, snapshot.Summary{}, config.Retention{Last: 1})
		if err != nil {
			return err
		}
		return repo.Export(ctx, index, begin(head.Snapshots[0]), nil)
	})
}
