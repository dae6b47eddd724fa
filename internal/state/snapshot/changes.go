package snapshot

import (
	"bytes"
	"context"
	"errors"
	"slices"
)

// Changes counts the paths in src that differ from x, or is 1 if only Root or
// Notes do. If x is nil, all do. It neither uses the sink nor freezes.
//
// A file whose stamp cannot vouch for it, but whose size and mtime are the same,
// is compared by content. If that is the same, x takes the new stamp.
func (x *Index) Changes(ctx context.Context, src Source) (int, error) {
	t, err := openTree(src)
	if err != nil {
		return 0, err
	}
	defer t.close()
	if x == nil {
		found, err := t.listPaths(ctx, 0)
		if err != nil {
			return 0, err
		}
		return max(len(found.entries), 1), nil
	}
	before := x.entries
	found, err := t.scan(ctx, before)
	if err != nil {
		return 0, err
	}

	doubtful := slices.DeleteFunc(t.inherit(before, found.entries), func(j job) bool {
		return j.like == nil || j.like.attributes != j.attributes
	})
	if err := t.compare(ctx, found, doubtful); err != nil {
		return 0, err
	}
	changes := 0
	for was, is := range pairs(before, found.entries) {
		if was == nil || is == nil || was.attributes != is.attributes || was.xattrs != is.xattrs || is.kind == kindFile && is.knowledge == unread {
			changes++
		} else {
			was.restamp(is)
		}
	}
	if changes == 0 && !x.sameRoot(src) {
		return 1, nil
	}
	return changes, nil
}

// compare learns the content of each file that is as its earlier entry says.
func (t *tree) compare(ctx context.Context, found listing, jobs []job) error {
	if allocated(jobs) > worthWaiting {
		found.settle()
	}
	moment := kernelNow()
	if t.protect(ctx, jobs) != nil {
		defer distrust(jobs)
	}
	for _, j := range jobs {
		same := false
		f, err := t.cursor.open(j.name)
		if err == nil {
			if same, err = t.matches(ctx, f, j.like); same {
				err = f.unmoved(j.entry)
			}
			f.close()
		}
		if same && err == nil {
			t.learned(j.entry, j.like.chunks, moment)
		} else if err != nil && !errors.Is(err, errMoved) {
			return t.failure(j.name, err)
		}
	}
	return nil
}

// restamp takes the stamp of a later entry with the same content and attributes.
func (e *entry) restamp(later *entry) {
	e.stamp, e.xattrsTrusted = later.stamp, later.xattrsTrusted
	if e.kind == kindFile {
		e.knowledge = later.knowledge
	}
}

// list returns the entries of an index that may be nil.
func (x *Index) list() []entry {
	if x == nil {
		return nil
	}
	return x.entries
}

func (x *Index) sameRoot(src Source) bool {
	return x != nil && x.Root == src.Root && bytes.Equal(x.Notes, src.Notes)
}
