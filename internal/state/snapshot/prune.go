package snapshot

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"dormouse/internal/state/sink"
)

// Sweep deletes the manifests and packs that nothing in h references, and returns their size. In a
// versioned bucket it also purges their old versions, and those of the head. It deletes nothing if it
// cannot learn what one of h's snapshots needs.
//
// It is safe to run during any upload, even if h is out of date. An upload commits only over the
// generation that its objects are named for, so an object of an earlier generation than h's that h does
// not reference never will be referenced.
func (r Repo) Sweep(ctx context.Context, h Head) (freed int64, err error) {
	needed, err := r.referencedKeys(ctx, h)
	if err != nil {
		return 0, fmt.Errorf("prune nothing: %w", err)
	}
	garbage := func(key string) bool {
		folder, name := path.Split(key)
		generation, ours := generationOf(name)
		return ours && slices.Contains(r.dataFolders(), folder) && generation < h.Generation && !needed[key]
	}
	if freed, err = r.deleteGarbage(ctx, garbage); err != nil {
		return 0, err
	}
	// A versioned bucket keeps the old versions of any other object: if something else has deleted a pack
	// that a snapshot needs, its old version may be the only copy.
	err = sink.Purge(ctx, r.Sink, r.Prefix, func(key string) bool { return garbage(key) || key == r.Prefix+headName })
	if errors.Is(err, sink.ErrLocked) {
		return freed, nil // a later sweep finds them again
	}
	return freed, err
}

// dataFolders returns the prefixes of the repository's manifests and packs.
func (r Repo) dataFolders() []string {
	return []string{r.Prefix + manifestFolder, r.Prefix + packFolder}
}

// Destroy deletes the repository's head, manifests and packs, unless the head is another tenant's or in a newer format.
// The head goes first, so an interruption leaves no snapshot with parts missing. No upload to it may be running, since
// generations start again afterwards.
func (r Repo) Destroy(ctx context.Context) error {
	// The head may belong to another tenant, or be in a newer format than this build knows.
	if _, err := r.Head(ctx); err != nil && !errors.Is(err, ErrDamaged) {
		return err
	}
	if err := r.Sink.Delete(ctx, r.Prefix+headName); err != nil {
		return err
	}
	_, err := r.deleteGarbage(ctx, func(string) bool { return true })
	return err
}

// referencedKeys reads the front of every manifest that h names, and returns the keys of those manifests and their packs.
func (r Repo) referencedKeys(ctx context.Context, h Head) (map[string]bool, error) {
	var mu sync.Mutex // guards keys
	keys := map[string]bool{}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(maxDownloads)
	for _, s := range h.Snapshots {
		group.Go(func() error {
			packs, err := r.readPackList(ctx, s.manifest)
			if err != nil {
				return err
			}
			mu.Lock()
			defer mu.Unlock()
			keys[r.manifestKey(s.manifest)] = true
			for _, p := range packs {
				keys[r.packKey(p)] = true
			}
			return nil
		})
	}
	return keys, group.Wait()
}

// readPackList reads a manifest's front, and returns the packs that it lists.
func (r Repo) readPackList(ctx context.Context, ref manifestRef) ([]*pack, error) {
	data, err := r.readManifest(ctx, ref, ref.Front)
	if err != nil {
		return nil, err
	}
	front, _, err := parseFront(data)
	if err != nil {
		return nil, damaged(r.manifestKey(ref), err)
	}
	return front.packs, nil
}

// deleteGarbage deletes the manifests and packs for which garbage returns true, and returns their size.
func (r Repo) deleteGarbage(ctx context.Context, garbage func(key string) bool) (freed int64, err error) {
	var keys []string
	for _, folder := range r.dataFolders() {
		for object, err := range r.Sink.List(ctx, folder) {
			if err != nil {
				return 0, err
			}
			if garbage(object.Key) {
				keys, freed = append(keys, object.Key), freed+object.Size
			}
		}
	}
	if err := r.Sink.Delete(ctx, keys...); err != nil {
		return 0, err
	}
	return freed, nil
}

// Purge frees the old versions that a versioned bucket keeps of a destroyed repository.
func (r Repo) Purge(ctx context.Context) error {
	return sink.Purge(ctx, r.Sink, r.Prefix, func(string) bool { return true })
}
