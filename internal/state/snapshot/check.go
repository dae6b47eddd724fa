package snapshot

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"dormouse/internal/state/sink"
)

// Damage maps the keys of a repository's damaged objects to what is wrong with them. Each error is an [ErrDamaged].
type Damage map[string]error

// Err returns the error of the damaged object with the lowest key, or nil if there is none.
func (d Damage) Err() error {
	if len(d) == 0 {
		return nil
	}
	return d[slices.Min(slices.Collect(maps.Keys(d)))]
}

// objectListing has the objects of a repository, by key.
type objectListing map[string]sink.Object

func (r Repo) listObjects(ctx context.Context) (objectListing, error) {
	objects := objectListing{}
	for object, err := range r.Sink.List(ctx, r.Prefix) {
		if err != nil {
			return nil, err
		}
		objects[object.Key] = object
	}
	return objects, nil
}

func (objects objectListing) has(key string) bool {
	_, found := objects[key]
	return found
}

// checkSize records an object as damaged unless objects lists it with this size.
func (d Damage) checkSize(objects objectListing, key string, size int64) {
	if object, found := objects[key]; !found {
		d[key] = damaged(key, errMissing)
	} else if object.Size != size {
		d[key] = damaged(key, fmt.Errorf("it has %d bytes, and was written with %d", object.Size, size))
	}
}

// Fingerprint is a hash that changes whenever one of a snapshot's objects is rewritten.
type Fingerprint string

// Check lists the repository, and returns the objects of snapshot id that are missing or have the wrong size, and the
// snapshot's fingerprint. If x is the snapshot's index it reads no object. If x is nil it reads the front of the
// manifest, and if that is damaged it returns only the manifest, with no fingerprint.
func (r Repo) Check(ctx context.Context, h Head, id ID, x *Index) (Damage, Fingerprint, error) {
	objects, err := r.listObjects(ctx)
	if err != nil {
		return nil, "", err
	}
	ref := h.manifestOf(id)
	manifest := r.manifestKey(ref)
	packs := slices.Collect(maps.Keys(x.packs()))
	if x == nil {
		packs, err = r.readPackList(ctx, ref)
	}
	if errors.Is(err, ErrDamaged) {
		return Damage{manifest: err}, "", nil
	} else if err != nil {
		return nil, "", err
	}

	damage, keys := Damage{}, []string{manifest}
	damage.checkSize(objects, manifest, ref.Size)
	for _, p := range packs {
		damage.checkSize(objects, r.packKey(p), int64(p.size))
		keys = append(keys, r.packKey(p))
	}
	slices.Sort(keys)
	var versions strings.Builder
	for _, key := range keys {
		fmt.Fprintln(&versions, key, objects[key].Version, objects[key].Modified.UnixNano())
	}
	return damage, Fingerprint(digest([]byte(versions.String()))), nil
}

// HasData reports whether the repository has any pack or manifest, with or without a head that names it.
func (r Repo) HasData(ctx context.Context) (bool, error) {
	for object, err := range r.Sink.List(ctx, r.Prefix) {
		if err != nil {
			return false, err
		}
		if _, ours := generationOf(path.Base(object.Key)); ours {
			return true, nil
		}
	}
	return false, nil
}
