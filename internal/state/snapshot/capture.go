package snapshot

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"time"
)

// readEarlyMinBytes is the size from which a file is uploaded before the freeze even though it is being
// written, so that the freeze never has to wait for all of it.
const readEarlyMinBytes = 32 << 20

// capturer is the state of one attempt of [Upload.Capture].
type capturer struct {
	*sourceTree
	upload *Upload
	packer *packer
	// done and total are the bytes to report to Progress.
	done, total int64
}

// Capture uploads the content of src as it was at one instant, and reports whether that differs from the parent
// snapshot. If it does, Capture also compacts the parent's packs, and starts again without the parent if those are
// damaged. If it does not, the parent's index gets the new stamps.
//
// It may be called again after a failure, even with another Dir. Packs that reached the sink are not uploaded again.
func (u *Upload) Capture(ctx context.Context, src Source) (changed bool, err error) {
	u.captured, u.began = nil, time.Now().UTC()
	changed, err = u.captureOnce(ctx, src)
	if errors.Is(err, ErrDamaged) && u.base != nil {
		// Compaction has found the parent damaged. The files are on this disk, so the parent is not needed.
		u.base, u.known = nil, nil
		return u.captureOnce(ctx, src)
	}
	return changed, err
}

// captureOnce is one attempt of Capture. On success it sets u.captured.
func (u *Upload) captureOnce(ctx context.Context, src Source) (changed bool, err error) {
	t, err := openTree(src)
	if err != nil {
		return false, err
	}
	defer t.close()
	c := &capturer{sourceTree: t, upload: u, packer: newPacker(ctx, u)}
	defer c.packer.close()

	entries, err := c.readConsistentTree(ctx)
	if err != nil {
		return false, err
	}
	x := &Index{Root: src.Root, Notes: bytes.Clone(src.Notes), entries: entries}
	if changed = !u.base.sameRootAndNotes(src) || !sameEntries(u.base.entries, entries); changed {
		if err := c.compact(ctx, entries); err != nil {
			return false, err
		}
		if err := c.packer.flush(); err != nil {
			return false, err
		}
	} else {
		for was, is := range pairByPath(u.base.entries, entries) {
			was.takeStamp(is)
		}
		x.entries = slices.Clone(u.base.entries)
	}
	u.captured = x
	return changed, nil
}

// readConsistentTree returns the tree's entries as they were at one instant, and passes new content to the packer. It freezes the
// app only if Freeze is set, the tree differs from the base, and two scans cannot show that nothing changed while it was read.
func (c *capturer) readConsistentTree(ctx context.Context) ([]entry, error) {
	before := c.upload.base.entriesOrNil()
	first, err := c.scan(ctx, before)
	if err != nil {
		return nil, err
	}
	files := c.reuseChunks(before, first.entries)
	if c.Freeze == nil {
		return first.entries, c.readIdleFiles(ctx, first, files)
	}
	if c.matchesBase(first) {
		return first.entries, nil
	}

	first.waitForNextTick()
	moment := kernelNow()
	if err := c.readLiveFiles(ctx, files, moment); err != nil {
		return nil, err
	}
	if c.matchesBase(first) {
		return first.entries, nil
	}
	second, err := c.scan(ctx, first.entries)
	if err != nil {
		return nil, err
	}
	files = c.reuseChunks(first.entries, second.entries)
	if len(files) == 0 && unchangedBetween(first, second, moment) {
		return second.entries, nil
	}
	return c.freezeAndRead(ctx, first.entries, allocatedBytes(files))
}

// matchesBase reports whether every file in found has been read, and all entries equal those of the base
// snapshot. The base is then still a consistent copy of the tree.
func (c *capturer) matchesBase(found scanResult) bool {
	return c.upload.base != nil && sameEntries(c.upload.base.entries, found.entries) &&
		!slices.ContainsFunc(found.entries, func(e entry) bool { return e.kind == kindFile && e.chunkState == chunksUnread })
}

// unchangedBetween reports whether the stamps prove that no path changed from moment, which is between the
// two scans, until the second scan.
func unchangedBetween(first, second scanResult, moment time.Time) bool {
	same := func(a, b entry) bool {
		return a.name == b.name && sameStamp(&a, &b) && a.stamp.ctime.tickEndedBy(moment)
	}
	return same(first.root, second.root) && slices.EqualFunc(first.entries, second.entries, same)
}

// readIdleFiles uploads the content of files that nothing can write to. A paused app may still have them
// mapped, so their dirty pages are flushed, but that can happen while they are read.
func (c *capturer) readIdleFiles(ctx context.Context, found scanResult, files []unreadFile) error {
	if allocatedBytes(files) > waitMinBytes {
		found.waitForNextTick()
	}
	moment := kernelNow()
	flushed := make(chan error, 1)
	go func() { flushed <- c.flushDirtyPages(ctx, files) }()
	c.addToTotal(files)
	err := c.readStableFiles(ctx, files, moment)
	if <-flushed != nil {
		distrustStamps(files)
	}
	return err
}

// readLiveFiles uploads the content of files while the app runs. A file that changes meanwhile is left
// unread, which is not an error.
func (c *capturer) readLiveFiles(ctx context.Context, files []unreadFile, moment time.Time) error {
	if c.flushDirtyPages(ctx, files) != nil {
		defer distrustStamps(files)
	}
	c.addToTotal(files)
	for _, u := range files {
		if err := c.readFile(ctx, u, moment); err != nil && !errors.Is(err, errChanged) {
			return c.wrapError(u.name, err)
		}
	}
	return nil
}

// readStableFiles uploads the content of files, and fails if one has changed since it was scanned.
func (c *capturer) readStableFiles(ctx context.Context, files []unreadFile, moment time.Time) error {
	for _, u := range files {
		if err := c.readFile(ctx, u, moment); err != nil {
			return c.wrapError(u.name, err)
		}
	}
	return nil
}

// readFile passes a file's content to the packer and records the chunks in its entry. It fails with errChanged if the file is not
// as it was scanned, though from readEarlyMinBytes on it passes the content first. moment is as for setChunks.
func (c *capturer) readFile(ctx context.Context, u unreadFile, moment time.Time) error {
	defer c.reportProgress(c.done + u.allocated)
	f, err := c.cursor.openFile(u.name)
	if err != nil {
		return err
	}
	defer f.close()
	if err := f.checkUnchanged(u.entry); err != nil && u.allocated < readEarlyMinBytes {
		return err
	}
	chunks, err := c.storeContent(ctx, f, u)
	if err == nil {
		err = f.checkUnchanged(u.entry)
	}
	if err == nil {
		c.setChunks(u.entry, chunks, moment)
	}
	return err
}

// storeContent splits a file into chunks, passes them to the packer, and returns them. If the file has the
// same content as u.earlier, it returns that entry's chunks instead.
func (c *capturer) storeContent(ctx context.Context, f file, u unreadFile) (chunks []chunk, err error) {
	if u.earlier != nil {
		if same, err := c.contentMatches(ctx, f, u.earlier); same || err != nil {
			return u.earlier.chunks, err
		}
	}
	end := c.done + u.allocated
	err = c.splitFile(ctx, f, u.entry, func(at int64, data []byte) error {
		if len(chunks) == maxChunks {
			return tooLarge("chunks", maxChunks)
		}
		added, err := c.packer.add(ctx, at, data)
		chunks = append(chunks, added)
		c.reportProgress(min(c.done+int64(len(data)), end))
		return err
	})
	return chunks, err
}

// addToTotal adds the size of files to the total that Progress is given.
func (c *capturer) addToTotal(files []unreadFile) { c.total += allocatedBytes(files) }

// reportProgress reports that done bytes have been read, unless as many have been reported already.
func (c *capturer) reportProgress(done int64) {
	if done > c.done {
		c.done = done
		c.Progress.report(c.done, c.total)
	}
}
