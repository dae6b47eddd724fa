package snapshot

import (
	"context"
	"errors"
	"maps"
	"os"
	"path"
	"slices"
	"strings"

	"dormouse/internal/durable"
	"dormouse/internal/state/sink"
)

// Recovered is the Reason of a snapshot whose manifest was found without a head that names it.
const Recovered = "recovered"

// Write saves a copy of the head in a local file, for [Repo.Rebuild]. It is not
// synced: ReadHead notices what a crash has left incomplete.
func (h Head) Write(path string) error {
	data, err := h.encode()
	if err != nil {
		return err
	}
	return durable.WriteFileUnsynced(path, data)
}

// ReadHead reads what [Head.Write] wrote.
func ReadHead(path string) (Head, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return Head{}, err
	}
	return parseHead(path, data)
}

// HasManifest reports whether the sink has the manifest that h names for snapshot id, with an intact front.
func (r Repo) HasManifest(ctx context.Context, h Head, id ID) (bool, error) {
	s, known := h.Find(id)
	if !known {
		return false, nil
	}
	_, err := r.readPackList(ctx, s.manifest)
	if errors.Is(err, ErrDamaged) {
		return false, nil
	}
	return err == nil, err
}

// Rebuild replaces a head that is damaged, missing or out of date. The new head has those snapshots of
// last whose manifests are in the sink; last is an earlier copy of the head, and may be empty. Any newer
// manifest becomes an aside, and then no snapshot is current, since nothing shows which one was. The new
// head's generation is above seen, the highest that the caller knows of.
//
// It fails with [sink.ErrConflict] if the stored head is intact and no older than last.
func (r Repo) Rebuild(ctx context.Context, last Head, seen int64) (Head, error) {
	key := r.Prefix + headName
	data, version, err := r.Sink.Load(ctx, key)
	if err != nil && !errors.Is(err, sink.ErrNotFound) {
		return Head{}, err
	}
	found, err := parseHead(key, data)
	if err != nil || found.pool != r.Pool || found.tenant != r.Tenant {
		found = Head{}
	} else if found.Generation >= last.Generation {
		return Head{}, sink.ErrConflict
	}
	objects, err := r.listObjects(ctx)
	if err != nil {
		return Head{}, err
	}

	next := last.successor()
	next.version = version
	next.Generation = max(next.Generation, seen+1)
	next.Epoch = max(last.Epoch, found.Epoch)
	next.Snapshots = slices.DeleteFunc(next.Snapshots, func(s Summary) bool { return !objects.has(r.manifestKey(s.manifest)) })
	if next.indexOf(next.Current) < 0 {
		next.Current = ""
	}
	for _, key := range slices.Sorted(maps.Keys(objects)) {
		name := path.Base(key)
		generation, ours := generationOf(name)
		if !ours {
			continue
		}
		// Pruning relies on every object being older than the head.
		next.Generation = max(next.Generation, generation+1)
		wasPruned := generation < last.Generation && !found.refersTo(name)
		if strings.HasPrefix(key, r.Prefix+manifestFolder) && !last.refersTo(name) && !wasPruned {
			if err := r.recoverManifest(ctx, &next, objects[key]); err != nil {
				return Head{}, err
			}
		}
	}
	return r.swapHead(ctx, next)
}

// refersTo reports whether one of h's snapshots has the manifest of this name.
func (h Head) refersTo(manifest string) bool {
	return slices.ContainsFunc(h.Snapshots, func(s Summary) bool { return s.manifest.Name == manifest })
}

// recoverManifest reads a manifest that no head names, and adds it to h as an aside, leaving no snapshot
// current. It skips a damaged manifest.
func (r Repo) recoverManifest(ctx context.Context, h *Head, manifest sink.Object) error {
	data, err := r.readObject(ctx, manifest.Key, min(manifest.Size, maxManifest))
	if err != nil {
		return err
	}
	x, err := parseManifest(data)
	if err != nil {
		return nil //nolint:nilerr // there is nothing to recover from it
	}
	_, rest, _ := parseFront(data) // parseManifest has checked it
	front := data[:len(data)-len(rest)]

	s := Summary{ID: newID(manifest.Modified), Time: manifest.Modified.UTC(), Reason: Recovered, Aside: true}
	s.Files, s.Bytes = countFilesAndBytes(x.entries)
	s.manifest = manifestRef{Name: path.Base(manifest.Key), Size: int64(len(data)), Front: int64(len(front)), SHA256: digest(front)}
	h.Snapshots, h.Current = slices.Insert(h.Snapshots, 0, s), ""
	return nil
}
