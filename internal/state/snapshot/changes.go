package snapshot

import (
	"context"
	"errors"
	"slices"
)

// Changes counts the paths in src that differ from x, or returns 1 if only Root or Notes do. If x is nil,
// every path differs. It neither uses the sink nor freezes the app.
//
// A file whose stamp does not prove it unchanged, but whose size and mtime are the same, is compared by
// content. If the content is the same, x gets the new stamp.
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

	doubtful := slices.DeleteFunc(t.reuseChunks(before, found.entries), func(u unreadFile) bool {
		return u.earlier == nil || u.earlier.attributes != u.attributes
	})
	if err := t.compareContent(ctx, found, doubtful); err != nil {
		return 0, err
	}
	changes := 0
	for was, is := range pairByPath(before, found.entries) {
		if was == nil || is == nil || was.attributes != is.attributes || was.xattrs != is.xattrs || is.kind == kindFile && is.chunkState == chunksUnread {
			changes++
		} else {
			was.takeStamp(is)
		}
	}
	if changes == 0 && !x.sameRootAndNotes(src) {
		return 1, nil
	}
	return changes, nil
}

// compareContent reads each file, and gives it the chunks of its earlier entry if the content is the
// same. Any other file is left unread. It uploads nothing.
func (t *sourceTree) compareContent(ctx context.Context, found scanResult, files []unreadFile) error {
	if allocatedBytes(files) > waitMinBytes {
		found.waitForNextTick()
	}
	moment := kernelNow()
	if t.flushDirtyPages(ctx, files) != nil {
		defer distrustStamps(files)
	}
	for _, u := range files {
		same := false
		f, err := t.cursor.openFile(u.name)
		if err == nil {
			if same, err = t.contentMatches(ctx, f, u.earlier); same {
				err = f.checkUnchanged(u.entry)
			}
			f.close()
		}
		if same && err == nil {
			t.setChunks(u.entry, u.earlier.chunks, moment)
		} else if err != nil && !errors.Is(err, errChanged) {
			return t.wrapError(u.name, err)
		}
	}
	return nil
}
