package snapshot

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"dormouse/config"
)

// maxNamed limits the number of a tenant's named snapshots.
const maxNamed = 1000

// The reasons why a change to the history is refused.
var (
	ErrNameRefused = errors.New("the name cannot be given")
	ErrCurrent     = errors.New("the current snapshot cannot be deleted")
)

// Promote makes a new current snapshot with the content of snapshot id, which is no longer an aside if it was one, and
// applies the retention policy keep. The two share a manifest, which it reads and verifies, so only the head is written.
// The caller fills Reason, Writer and Base in s.
func (r Repo) Promote(ctx context.Context, h Head, id ID, s Summary, keep config.Retention) (Head, error) {
	// A snapshot whose manifest is damaged must not replace the current one.
	x, err := r.LoadIndex(ctx, h, id)
	if err != nil {
		return Head{}, err
	}
	s.Time = time.Now().UTC()
	s.ID, s.Aside, s.Uploaded = newID(s.Time), false, 0
	s.manifest = h.manifestOf(id)
	s.Files, s.Bytes = countFilesAndBytes(x.entries)

	h.Snapshots = slices.Clone(h.Snapshots)
	h.Snapshots[h.indexOf(id)].Aside = false
	return r.commitHead(ctx, h.withSnapshot(s, keep))
}

// SetName stores a head in which snapshot id has the name, and returns it and the ID that the name refers to. If the snapshot has
// another name, the name goes to a new snapshot with the same content. It stores nothing if a snapshot with the same manifest has
// the name already. The error is ErrNameRefused if any other has it, or if maxNamed snapshots have names.
func (r Repo) SetName(ctx context.Context, h Head, id ID, name string) (Head, ID, error) {
	if named, taken := h.Resolve(name); taken && named.manifest == h.manifestOf(id) {
		return h, named.ID, nil
	} else if taken {
		return Head{}, "", fmt.Errorf("%w: %q is that of the snapshot %s; choose another, or delete that snapshot", ErrNameRefused, name, named.ID)
	}
	i := h.indexOf(id)
	if i < 0 {
		return Head{}, "", fmt.Errorf("the snapshot %s has been pruned meanwhile; try again", id)
	}
	if h.countNamed() >= maxNamed {
		return Head{}, "", fmt.Errorf("%w: a tenant may have %d named snapshots; delete some", ErrNameRefused, maxNamed)
	}
	next := h.successor()
	if twin := next.Snapshots[i]; twin.Name != "" {
		twin.ID, twin.Uploaded = newID(twin.Time), 0
		i++
		next.Snapshots = slices.Insert(next.Snapshots, i, twin)
	}
	next.Snapshots[i].Name = name
	next, err := r.swapHead(ctx, next)
	if err != nil {
		return Head{}, "", err
	}
	return next, next.Snapshots[i].ID, nil
}

func (h Head) countNamed() (count int) {
	for _, s := range h.Snapshots {
		if s.Name != "" {
			count++
		}
	}
	return count
}

// SetStarts stores a head with new Starts, and returns it.
func (r Repo) SetStarts(ctx context.Context, h Head, starts Starts) (Head, error) {
	next := h.successor()
	next.Starts = starts
	return r.swapHead(ctx, next)
}

// Remove stores a head without snapshot id, which must not be the current one. Its objects stay until [Repo.Sweep].
func (r Repo) Remove(ctx context.Context, h Head, id ID) (Head, error) {
	if id == h.Current {
		return Head{}, fmt.Errorf("%w: %s; take a newer snapshot or restore another first", ErrCurrent, id)
	}
	return r.swapHead(ctx, h.successor().withoutSnapshot(id))
}

// successor returns a copy of h with the next generation, to be modified and then passed to swapHead.
func (h Head) successor() Head {
	h.Snapshots = slices.Clone(h.Snapshots)
	h.Generation++
	return h
}

// withSnapshot returns the successor of h in which s is the newest snapshot, and the current one unless it
// is an aside. It applies the retention policy keep to the history.
func (h Head) withSnapshot(s Summary, keep config.Retention) Head {
	next := h.successor()
	if !s.Aside {
		next.Current = s.ID
	}
	next.Snapshots = applyRetention(append([]Summary{s}, h.Snapshots...), keep, next.Current, next.Starts.Confirmed, next.Starts.Unconfirmed)
	return next
}

// withoutSnapshot returns a copy of h whose Snapshots lack id. It leaves the generation as it is.
func (h Head) withoutSnapshot(id ID) Head {
	h.Snapshots = slices.DeleteFunc(slices.Clone(h.Snapshots), func(s Summary) bool { return s.ID == id })
	return h
}

// applyRetention returns the snapshots to keep from a history that has the newest first: the last
// keep.Last, the newest one on each of the last keep.Daily days that have any, and the needed ones. Asides
// and named snapshots are kept without being counted.
func applyRetention(history []Summary, keep config.Retention, needed ...ID) []Summary {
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
