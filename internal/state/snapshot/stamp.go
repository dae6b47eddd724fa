package snapshot

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"dormouse/internal/state/disk"
)

// An unchanged stamp proves that a file is unchanged only if every write changes the stamp. Two kinds of
// write may not: one in the same tick of the kernel's clock as the previous write, and one through mmap to
// a page that is already dirty. So before a file is read, the tick of its last change must have ended, and
// its dirty pages are flushed.
const (
	// clockTick is twice the longest interval at which Linux's clock for file times advances.
	clockTick = 20 * time.Millisecond
	// coarseClockTick replaces clockTick on a filesystem that stores whole seconds.
	coarseClockTick = 2 * time.Second
	// waitMinBytes is how many bytes take about a tick to read again. For more, it is cheaper to wait for
	// the tick to end.
	waitMinBytes = 16 << 20
	// maxFilesSyncedSingly is how many files are flushed one by one. For more, the whole filesystem is synced.
	maxFilesSyncedSingly = 128
)

// stamp, with an entry's size and mtime, identifies one state of a local file.
type stamp struct {
	inode uint64
	ctime fileTime
}

// sameStamp reports whether two entries have the same inode, ctime, size and mtime.
func sameStamp(a, b *entry) bool { return a.stamp == b.stamp && a.size == b.size && a.mtime == b.mtime }

// chunkState is how far an entry's chunks are known to match the local file.
type chunkState uint8

const (
	// chunksUnread means that the file has not been read, so the entry has no chunks yet.
	chunksUnread chunkState = iota
	// chunksRead means that the chunks were the file's content once. Only reading it again shows whether
	// they still are.
	chunksRead
	// chunksTrusted means that the chunks are the file's content for as long as its stamp is the same.
	chunksTrusted
)

// unreadFile is a file whose content has to be read.
type unreadFile struct {
	*entry
	// earlier is an earlier entry with the same path, size and mtime, whose content the file probably
	// still has. It may be nil.
	earlier *entry
}

// reuseChunks gives each file in after the chunks of its entry in before, if those are trusted and the stamp is the same. It
// returns the other files, which have to be read. On a filesystem that hides writes through mmap, that is all of them.
func (t *sourceTree) reuseChunks(before, after []entry) (files []unreadFile) {
	for was, is := range pairByPath(before, after) {
		switch {
		case is == nil || is.kind != kindFile:
		case was == nil || was.kind != kindFile || was.chunkState == chunksUnread || was.size != is.size || was.mtime != is.mtime:
			files = append(files, unreadFile{entry: is})
		case was.chunkState == chunksTrusted && was.stamp == is.stamp && !t.fs.hidesMmapWrites():
			is.chunks, is.chunkState = was.chunks, chunksTrusted
		default:
			files = append(files, unreadFile{is, was})
		}
	}
	return files
}

// allocatedBytes returns the total size of the files, without their holes.
func allocatedBytes(files []unreadFile) (bytes int64) {
	for _, u := range files {
		bytes += u.allocated
	}
	return bytes
}

// kernelNow reads the clock that file times come from. Under testing/synctest, time.Now reads a different one.
func kernelNow() time.Time {
	var now unix.Timeval
	if unix.Gettimeofday(&now) != nil {
		return time.Time{} // no tick has ended by the zero time, so no stamp is trusted
	}
	return time.Unix(now.Unix())
}

// tickEndedBy reports whether the clock tick of t had ended by now, so that any later write gets a
// different file time.
func (t fileTime) tickEndedBy(now time.Time) bool {
	if t.nsec == 0 {
		return now.Sub(t.time()) > coarseClockTick
	}
	return now.Sub(t.time()) > clockTick
}

// waitForNextTick waits until the clock tick of the newest ctime in the scan has ended, so that the stamps
// can be trusted. It waits for about one tick at most.
func (s scanResult) waitForNextTick() {
	newest := s.root.stamp.ctime.time()
	for i := range s.entries {
		if ctime := s.entries[i].stamp.ctime.time(); ctime.After(newest) {
			newest = ctime
		}
	}
	now := kernelNow()
	deadline := now.Add(time.Millisecond + clockTick - max(now.Sub(newest), 0))
	// Signals interrupt the wait, so it is repeated. The clock may be set back, so the attempts are limited.
	for try := 0; try < 8 && now.Before(deadline); try, now = try+1, kernelNow() {
		wait := unix.NsecToTimeval(int64(min(deadline.Sub(now), clockTick)))
		_, _ = unix.Select(0, nil, nil, nil, &wait)
	}
}

// setChunks records chunks as the content of e. They are marked as trusted if e's clock tick had ended by moment, unless the
// filesystem hides writes through mmap. moment is a time before the file was read and before its dirty pages were flushed.
func (t *sourceTree) setChunks(e *entry, chunks []chunk, moment time.Time) {
	e.chunks, e.chunkState = chunks, chunksRead
	if e.stamp.ctime.tickEndedBy(moment) && !t.fs.hidesMmapWrites() {
		e.chunkState = chunksTrusted
	}
}

// flushDirtyPages writes the files' dirty pages to disk, so that the next write through mmap changes a file's stamp. For
// more than maxFilesSyncedSingly it syncs the whole filesystem, and on one that hides such writes it does nothing.
// Unlike the tree's other methods, it may run concurrently with them.
func (t *sourceTree) flushDirtyPages(ctx context.Context, files []unreadFile) error {
	if t.fs.hidesMmapWrites() {
		return nil
	}
	if len(files) > maxFilesSyncedSingly {
		return disk.Flush(t.Dir)
	}
	c := newCursor(t.root)
	defer c.close()
	for _, u := range files {
		if u.size == 0 {
			continue
		}
		f, err := c.openFile(u.name)
		if err == nil {
			if err = f.checkUnchanged(u.entry); err == nil {
				err = t.fs.writeBack(f)
			}
			f.close()
		}
		if err != nil && !errors.Is(err, errChanged) {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	return nil
}

// distrustStamps marks the files' chunks as not trusted, after their dirty pages could not be flushed. That
// failure does not fail the snapshot, which matters most when a disk takes no more writes.
func distrustStamps(files []unreadFile) {
	for _, u := range files {
		u.chunkState = min(u.chunkState, chunksRead)
	}
}

// takeStamp copies to e the stamp of a later entry with the same content and attributes, and how far that
// stamp can be trusted.
func (e *entry) takeStamp(later *entry) {
	e.stamp, e.xattrsTrusted = later.stamp, later.xattrsTrusted
	if e.kind == kindFile {
		e.chunkState = later.chunkState
	}
}
