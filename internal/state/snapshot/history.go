package snapshot

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"dormouse/config"
)

// maxNamed bounds a tenant's named snapshots.
const maxNamed = 1000

// Why a change to the history is refused.
var (
	ErrNameTaken = errors.New("the name cannot be given")
	ErrCurrent   = errors.New("the current snapshot cannot be deleted")
)

// Promote makes a new current snapshot with the content of snapshot id, which
// is no longer an aside if it was one. The two share a manifest, so only the
// head is written. The caller fills Reason, Writer and Base.
func (r Repo) Promote(ctx context.Context, h Head, id ID, s Summary, keep config.Retention) (Head, error) {
	// What cannot be read must not take the place of what can.
	x, err := r.Load(ctx, h, id)
	if err != nil {
		return Head{}, err
	}
	s.Time = time.Now().UTC()
	s.ID, s.Aside, s.Uploaded = newID(s.Time), false, 0
	s.Files, s.Bytes = measure(x.entries)

	h.Snapshots = slices.Clone(h.Snapshots)
	h.Snapshots[h.position(id)].Aside = false
	return r.advance(ctx, h.with(s, h.manifests[id], keep))
}

// SetName names snapshot id, and returns the id that the name stands for. If the
// snapshot has another name already, that is a new one with the same content.
func (r Repo) SetName(ctx context.Context, h Head, id ID, name string) (Head, ID, error) {
	if named, taken := h.Resolve(name); taken && h.manifests[named.ID] == h.manifests[id] {
		return h, named.ID, nil
	} else if taken {
		return Head{}, "", fmt.Errorf("%w: %q is that of the snapshot %s; choose another, or delete that snapshot", ErrNameTaken, name, named.ID)
	}
	i := h.position(id)
	if i < 0 {
		return Head{}, "", fmt.Errorf("the snapshot %s has been pruned meanwhile; try again", id)
	}
	if h.named() >= maxNamed {
		return Head{}, "", fmt.Errorf("%w: a tenant may have %d named snapshots; delete some", ErrNameTaken, maxNamed)
	}
	next := h.successor()
	if twin := next.Snapshots[i]; twin.Name != "" {
		twin.ID, twin.Uploaded = newID(twin.Time), 0
		i++
		next.Snapshots = slices.Insert(next.Snapshots, i, twin)
		next.manifests[twin.ID] = h.manifests[id]
	}
	next.Snapshots[i].Name = name
	next, err := r.swap(ctx, next)
	if err != nil {
		return Head{}, "", err
	}
	return next, next.Snapshots[i].ID, nil
}

func (h Head) named() (count int) {
	for _, s := range h.Snapshots {
		if s.Name != "" {
			count++
		}
	}
	return count
}

// SetStarts replaces the head's Starts.
func (r Repo) SetStarts(ctx context.Context, h Head, starts Starts) (Head, error) {
	next := h.successor()
	next.Starts = starts
	return r.swap(ctx, next)
}

// Remove takes a snapshot other than the current one out of the history.
func (r Repo) Remove(ctx context.Context, h Head, id ID) (Head, error) {
	if id == h.Current {
		return Head{}, fmt.Errorf("%w: %s; take a newer snapshot or restore another first", ErrCurrent, id)
	}
	next := h.successor().without(id)
	delete(next.manifests, id)
	return r.swap(ctx, next)
}

// successor returns a copy of h, to be changed and then swapped in for it.
func (h Head) successor() Head {
	manifests := make(map[ID]manifestRef, len(h.manifests)+1)
	maps.Copy(manifests, h.manifests)
	h.manifests = manifests
	h.Snapshots = slices.Clone(h.Snapshots)
	h.Generation++
	return h
}

// with returns the head that follows h when s is added.
func (h Head) with(s Summary, manifest manifestRef, keep config.Retention) Head {
	next := h.successor()
	if !s.Aside {
		next.Current = s.ID
	}
	next.manifests[s.ID] = manifest
	next.Snapshots = retain(append([]Summary{s}, h.Snapshots...), keep, next.Current, next.Starts.Confirmed, next.Starts.Unconfirmed)
	kept := map[ID]manifestRef{}
	for _, summary := range next.Snapshots {
		kept[summary.ID] = next.manifests[summary.ID]
	}
	next.manifests = kept
	return next
}

// without returns h less one snapshot.
func (h Head) without(id ID) Head {
	h.Snapshots = slices.DeleteFunc(slices.Clone(h.Snapshots), func(s Summary) bool { return s.ID == id })
	return h
}

// retain trims a history, which has the newest first. Asides and named
// snapshots stay without being counted, and so do those that are needed.
func retain(history []Summary, keep config.Retention, needed ...ID) []Summary {
	var kept []Summary
	newer, days := 0, map[string]bool{}
	for _, s := range history {
		if s.Aside || s.Name != "" {
			kept = append(kept, s)
			continue
		}
		day := s.Time.UTC().Format(time.DateOnly)
		daily := !days[day] && len(days) < keep.Daily
		if daily || newer < keep.Last || slices.Contains(needed, s.ID) {
			kept = append(kept, s)
		}
		days[day] = true
		newer++
	}
	return kept
}
