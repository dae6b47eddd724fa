package snapshot

import (
	"context"
	"slices"
	"time"

	"dormouse/config"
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
	for i := range h.Snapshots {
		if h.Snapshots[i].ID == id {
			h.Snapshots[i].Aside = false
		}
	}
	return r.advance(ctx, h.with(s, h.manifests[id], keep))
}

// with returns the head that follows h when s is added.
func (h Head) with(s Summary, manifest manifestRef, keep config.Retention) Head {
	next := Head{Generation: h.Generation + 1, Epoch: h.Epoch, Current: s.ID, manifests: map[ID]manifestRef{}, version: h.version}
	if s.Aside {
		next.Current = h.Current
	}
	next.Snapshots = retain(append([]Summary{s}, h.Snapshots...), next.Current, keep)
	for _, kept := range next.Snapshots {
		next.manifests[kept.ID] = h.manifests[kept.ID]
	}
	next.manifests[s.ID] = manifest
	return next
}

// without returns h less one snapshot.
func (h Head) without(id ID) Head {
	h.Snapshots = slices.DeleteFunc(slices.Clone(h.Snapshots), func(s Summary) bool { return s.ID == id })
	return h
}

// retain trims a history, which has the newest first.
func retain(history []Summary, current ID, keep config.Retention) []Summary {
	var kept []Summary
	newer, days := 0, map[string]bool{}
	for _, s := range history {
		if s.Aside {
			kept = append(kept, s)
			continue
		}
		day := s.Time.UTC().Format(time.DateOnly)
		daily := !days[day] && len(days) < keep.Daily
		if daily || newer < keep.Last || s.ID == current {
			kept = append(kept, s)
		}
		days[day] = true
		newer++
	}
	return kept
}
