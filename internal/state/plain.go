package state

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"path"
	"slices"
	"strings"

	"dormouse/config"
	"dormouse/internal/state/sink"
	"dormouse/internal/state/sparse"
)

// maxPlain bounds the plain files under one tenant's prefix.
const maxPlain = 100_000

// plainFile is an object that someone else has put under a tenant's prefix.
type plainFile struct {
	sink.Object
	// name is its path in the state directory.
	name    string
	mapping *config.Mapping
}

// listPlain returns those that the mappings bring in.
func (v *vault) listPlain(ctx context.Context, tenant string) (files []plainFile, err error) {
	prefix := v.prefix(tenant)
	for object, err := range v.plainObjects(ctx, prefix) {
		if err != nil {
			return nil, fmt.Errorf("list the plain files: %w", err)
		}
		if v.plain.isForeign(object.Key) {
			continue
		}
		for i, m := range v.Mappings {
			within, inside := strings.CutPrefix(object.Key, prefix+m.SinkPath)
			if name := path.Join(m.Path, within); inside && !slices.Contains(strings.Split(within, "/"), "..") && pulls(m, name) {
				files = append(files, plainFile{object, name, &v.Mappings[i]})
				break
			}
		}
		if len(files) > maxPlain {
			return nil, fmt.Errorf("there are more than %d plain files under %s; move them away, and import them as an archive", maxPlain, prefix)
		}
	}
	return files, nil
}

func pulls(m config.Mapping, name string) bool {
	return m.Direction != config.Upload && m.Matches(name, false)
}

// plainObjects goes folder by folder, so as not to page through the snapshots.
func (v *vault) plainObjects(ctx context.Context, prefix string) iter.Seq2[sink.Object, error] {
	return func(yield func(sink.Object, error) bool) {
		for child, err := range v.sink.Children(ctx, prefix) {
			switch {
			case err != nil || !strings.HasSuffix(child.Key, "/"):
				if !yield(child, err) {
					return
				}
			case child.Key != prefix+ourFolder:
				for object, err := range v.sink.List(ctx, child.Key) {
					// Another pool's prefix may lie below this one.
					if !strings.Contains(object.Key, "/"+ourFolder) && !yield(object, err) {
						return
					}
				}
			}
		}
	}
}

// expectPlain keeps a tenant that has nothing but plain files from starting without them. The tenant's lock is held.
func (k *Manager) expectPlain(t *tenant, files []plainFile) error {
	if len(files) == 0 || t.home.hasState() {
		return nil
	}
	return k.amend(t, func(rec *record) { rec.Incomplete = true })
}

// pull brings in the plain files that have changed since they were last pulled. The tenant's lock is held.
func (k *Manager) pull(ctx context.Context, t *tenant, v *vault, files []plainFile) error {
	in, err := k.beginIntake(t)
	if err != nil {
		return err
	}
	if err := cmp.Or(in.pull(ctx, v, files), in.finish("the sink's plain files")); err != nil {
		return fmt.Errorf("pull the plain files: %w", err)
	}
	return k.amend(t, func(rec *record) { rec.Incomplete = false })
}

func (in *intake) pull(ctx context.Context, v *vault, files []plainFile) error {
	listed := map[string]bool{}
	var total int64
	files = slices.DeleteFunc(slices.Clone(files), func(f plainFile) bool {
		listed[f.name] = true
		have := in.ledger.get(f.name).Version == f.Version
		if have && f.mapping.Direction == config.Download { // no snapshot would bring it back
			_, err := in.files.Stat(f.name)
			have = !errors.Is(err, fs.ErrNotExist)
		}
		if !have {
			total += f.Size
		}
		return have
	})

	report := in.keeper.progress(in.tenant, Downloading)
	for _, f := range files {
		report(in.Bytes, total)
		switch err := in.download(ctx, v, f); {
		case errors.Is(err, ErrBadPath): // it must not keep the others out, now or at every later pull
			in.keeper.Log.Warn("passing over a plain file", "tenant", in.tenant.key.Tenant, "pool", v.pool, "key", f.Key, "error", err)
			in.ledger.set(f.name, entry{Version: f.Version})
			in.touched = true
		case err != nil && !errors.Is(err, sink.ErrNotFound):
			return err
		}
	}
	return in.followRemovals(v, listed)
}

func (in *intake) download(ctx context.Context, v *vault, f plainFile) error {
	content, err := v.sink.Open(ctx, f.Key, 0, -1)
	if err != nil {
		return err
	}
	defer content.Close()
	_, sum, err := in.file(ctx, incoming{name: f.name, size: f.Size, content: sparse.Stream(content), modified: f.Modified})
	if err == nil {
		in.ledger.set(f.name, entry{sum, f.Version})
	}
	return err
}

// followRemovals removes the unchanged copies of plain files that are gone, where
// those are the only source. Elsewhere, clearing the prefix must not cost the tenant its files.
func (in *intake) followRemovals(v *vault, listed map[string]bool) error {
	for name, e := range in.ledger.all {
		mirrored := func(m config.Mapping) bool { return m.Direction == config.Download && !m.Copy && pulls(m, name) }
		if e.Version == "" || listed[name] || v.keeps(name, false) || !slices.ContainsFunc(v.Mappings, mirrored) {
			continue
		}
		if sum, _ := in.sumOf(name); sum != "" && sum == e.Sum {
			if err := in.files.root.Remove(name); err != nil {
				return err
			}
			in.Removed++
		}
		in.ledger.delete(name)
		in.touched = true
	}
	return nil
}
