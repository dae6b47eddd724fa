package state

import (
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

// maxPlainFiles limits the plain files under one tenant's prefix.
const maxPlainFiles = 100_000

// plainFile is an object that somebody else has put under a tenant's
// prefix, and that a mapping brings into the tenant's state.
type plainFile struct {
	sink.Object
	// name is the file's path in the state directory.
	name    string
	mapping *config.Mapping
}

// listPlainFiles returns the objects under a tenant's prefix that the pool's mappings bring into its state,
// except those that may belong to another pool's tenant. It fails if there are more than maxPlainFiles.
func (s *poolStorage) listPlainFiles(ctx context.Context, tenant string) (files []plainFile, err error) {
	prefix := s.tenantPrefix(tenant)
	for object, err := range s.plainObjects(ctx, prefix) {
		if err != nil {
			return nil, fmt.Errorf("list the plain files: %w", err)
		}
		if s.plainScope.isForeign(object.Key) {
			continue
		}
		for i, m := range s.Mappings {
			within, inside := strings.CutPrefix(object.Key, prefix+m.SinkPath)
			if name := path.Join(m.Path, within); inside && !slices.Contains(strings.Split(within, "/"), "..") && mappingPulls(m, name) {
				files = append(files, plainFile{object, name, &s.Mappings[i]})
				break
			}
		}
		if len(files) > maxPlainFiles {
			return nil, fmt.Errorf("there are more than %d plain files under %s; move them away, and import them as an archive", maxPlainFiles, prefix)
		}
	}
	return files, nil
}

// mappingPulls reports whether a mapping brings the file name from the sink into the state.
func mappingPulls(m config.Mapping, name string) bool {
	return m.Direction != config.Upload && m.Matches(name, false)
}

// plainObjects yields the objects under prefix, except dormouse's own. It lists folder by folder, so as not to
// page through the snapshots.
func (s *poolStorage) plainObjects(ctx context.Context, prefix string) iter.Seq2[sink.Object, error] {
	return func(yield func(sink.Object, error) bool) {
		for child, err := range s.sink.Children(ctx, prefix) {
			switch {
			case err != nil || !strings.HasSuffix(child.Key, "/"):
				if !yield(child, err) {
					return
				}
			case child.Key != prefix+ourFolder:
				for object, err := range s.sink.List(ctx, child.Key) {
					// Another pool's prefix may lie below this one.
					if !strings.Contains(object.Key, "/"+ourFolder) && !yield(object, err) {
						return
					}
				}
			}
		}
	}
}

// requirePlainFiles records that the tenant must not start before its plain files have been pulled, if it has some
// and no other state. The caller holds the tenant's file lock.
func (t *tenant) requirePlainFiles(files []plainFile) error {
	if len(files) == 0 || t.cacheDir.hasState() {
		return nil
	}
	return t.editRecord(func(rec *record) { rec.Incomplete = true })
}

// pullPlainFiles merges into the local copy those of files that have changed since they were last pulled, and removes the mirrored
// files that are no longer among them. A success clears the record's Incomplete mark. The caller holds the tenant's file lock.
func (r *remoteCopy) pullPlainFiles(ctx context.Context, files []plainFile) error {
	m, err := newMerger(r.tenant)
	if err != nil {
		return err
	}
	err = m.mergePlainFiles(ctx, r.storage, files)
	if finishErr := m.finish("the sink's plain files"); err == nil {
		err = finishErr
	}
	if err != nil {
		return fmt.Errorf("pull the plain files: %w", err)
	}
	return r.tenant.editRecord(func(rec *record) { rec.Incomplete = false })
}

// mergePlainFiles downloads and merges those of files whose versions are new, or that are download-only and missing here, and then
// calls removeUnlisted. It skips a file that has left the sink meanwhile, and logs and skips one that cannot have its path.
func (m *merger) mergePlainFiles(ctx context.Context, s *poolStorage, files []plainFile) error {
	listed := map[string]bool{}
	var total int64
	files = slices.DeleteFunc(slices.Clone(files), func(f plainFile) bool {
		listed[f.name] = true
		have := m.bases.get(f.name).Version == f.Version
		if have && isDownloadOnly(*f.mapping) { // no snapshot would bring it back
			_, err := m.files.Stat(f.name)
			have = !errors.Is(err, fs.ErrNotExist)
		}
		if !have {
			total += f.Size
		}
		return have
	})

	report := m.tenant.progressReporter(Downloading)
	for _, f := range files {
		report(m.Bytes, total)
		switch err := m.mergePlainFile(ctx, s, f); {
		case errors.Is(err, ErrBadPath): // this file must not fail the others, now or at any later pull
			m.tenant.Log.Warn("passing over a plain file", "tenant", m.tenant.key.Tenant, "pool", s.pool, "key", f.Key, "error", err)
			m.bases.set(f.name, mergeBase{Version: f.Version})
			m.dirty = true
		case err != nil && !errors.Is(err, sink.ErrNotFound):
			return err
		}
	}
	return m.removeUnlisted(s, listed)
}

// mergePlainFile downloads one plain file, merges it, and records its merge base.
func (m *merger) mergePlainFile(ctx context.Context, s *poolStorage, f plainFile) error {
	content, err := s.sink.Open(ctx, f.Key, 0, -1)
	if err != nil {
		return err
	}
	defer content.Close()
	setTime := func(tmp *tempFile) error { return tmp.root.Chtimes(tmp.name, f.Modified, f.Modified) }
	_, sum, err := m.mergeFile(ctx, incomingFile{name: f.name, size: f.Size, content: sparse.Stream(content), setAttrs: setTime})
	if err == nil {
		m.bases.set(f.name, mergeBase{sum, f.Version})
	}
	return err
}

// isMirrored reports whether a file in the state follows its plain file, even when that is removed: no snapshot
// has the file, and it comes from a download-only mapping without Copy.
func (s *poolStorage) isMirrored(name string) bool {
	return !s.belongsInSnapshots(name, false) && slices.ContainsFunc(s.Mappings, func(m config.Mapping) bool {
		return isDownloadOnly(m) && !m.Copy && mappingPulls(m, name)
	})
}

// removeUnlisted removes the unchanged copies of mirrored plain files that are no longer in the sink. Other files
// stay, since clearing the prefix must not cost the tenant its files.
func (m *merger) removeUnlisted(s *poolStorage, listed map[string]bool) error {
	for name, base := range m.bases.all {
		if base.Version == "" || listed[name] || !s.isMirrored(name) {
			continue
		}
		if sum, _ := m.checksum(name); sum != "" && sum == base.Sum {
			if err := m.files.root.Remove(name); err != nil {
				return err
			}
			m.Removed++
		}
		m.bases.delete(name)
		m.dirty = true
	}
	return nil
}
