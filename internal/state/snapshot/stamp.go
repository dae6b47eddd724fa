package snapshot

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"dormouse/internal/state/disk"
)

// A stamp that is the same as before shows that a file is too, but only if no
// write could have left it so. Two kinds can: one in the same tick of the
// kernel's clock as the last, and one through mmap to a page that is already
// dirty. So before a file is read its stamp must settle, and its pages are cleaned.
const (
	// tick is twice the longest that Linux's clock for file times stands still.
	tick = 20 * time.Millisecond
	// coarseTick is for a filesystem that keeps whole seconds.
	coarseTick = 2 * time.Second
	// worthWaiting is how many bytes take about a tick to read again.
	worthWaiting = 16 << 20
	// manyFiles is how many are synced one by one; for more, the filesystem is.
	manyFiles = 128
)

// stamp, with an entry's size and mtime, identifies one state of a local file.
type stamp struct {
	inode uint64
	ctime instant
}

func sameStamp(a, b *entry) bool { return a.stamp == b.stamp && a.size == b.size && a.mtime == b.mtime }

// knowledge is what an entry's chunks say about the local file.
type knowledge uint8

const (
	// unread: nothing yet.
	unread knowledge = iota
	// read: they were its content once, and only reading tells if they still are.
	read
	// trusted: they are its content for as long as its stamp is the same.
	trusted
)

// job is a file whose content has to be read.
type job struct {
	*entry
	// like is an earlier entry whose content it may well have, or nil.
	like *entry
}

// inherit gives files the chunks of earlier entries whose stamps vouch for
// them, and returns the files that are left.
func (t *tree) inherit(before, after []entry) (jobs []job) {
	for was, is := range pairs(before, after) {
		switch {
		case is == nil || is.kind != kindFile:
		case was == nil || was.kind != kindFile || was.knowledge == unread || was.size != is.size || was.mtime != is.mtime:
			jobs = append(jobs, job{entry: is})
		case was.knowledge == trusted && was.stamp == is.stamp && !t.fs.traceless():
			is.chunks, is.knowledge = was.chunks, trusted
		default:
			jobs = append(jobs, job{is, was})
		}
	}
	return jobs
}

// allocated is how much there is to read, holes aside.
func allocated(jobs []job) (bytes int64) {
	for _, j := range jobs {
		bytes += j.allocated
	}
	return bytes
}

// kernelNow reads the clock that file times come from, which in a test is not time.Now's.
func kernelNow() time.Time {
	var now unix.Timeval
	if unix.Gettimeofday(&now) != nil {
		return time.Time{} // by which nothing has settled
	}
	return time.Unix(now.Unix())
}

// settled says whether a write after now must change a time of i.
func (i instant) settled(now time.Time) bool {
	if i.nsec == 0 {
		return now.Sub(i.time()) > coarseTick
	}
	return now.Sub(i.time()) > tick
}

// settle waits, for a tick at most, until a listing's stamps have settled.
func (l listing) settle() {
	newest := l.root.stamp.ctime.time()
	for i := range l.entries {
		if ctime := l.entries[i].stamp.ctime.time(); ctime.After(newest) {
			newest = ctime
		}
	}
	now := kernelNow()
	deadline := now.Add(time.Millisecond + tick - max(now.Sub(newest), 0))
	// Signals cut a sleep short, and the clock may be set back: count as well as look.
	for try := 0; try < 8 && now.Before(deadline); try, now = try+1, kernelNow() {
		wait := unix.NsecToTimeval(int64(min(deadline.Sub(now), tick)))
		_, _ = unix.Select(0, nil, nil, nil, &wait)
	}
}

// learned records that e's chunks are its content, as read after a moment by
// which its pages were being protected.
func (t *tree) learned(e *entry, chunks []chunk, moment time.Time) {
	e.chunks, e.knowledge = chunks, read
	if e.stamp.ctime.settled(moment) && !t.fs.traceless() {
		e.knowledge = trusted
	}
}

// protect makes the next write through mmap to any of the files change its
// stamp. Unlike a tree's other methods, it may run beside them.
func (t *tree) protect(ctx context.Context, jobs []job) error {
	if t.fs.traceless() {
		return nil
	}
	if len(jobs) > manyFiles {
		return disk.Flush(t.Dir)
	}
	c := newCursor(t.root)
	defer c.close()
	for _, j := range jobs {
		if j.size == 0 {
			continue
		}
		f, err := c.open(j.name)
		if err == nil {
			if err = f.unmoved(j.entry); err == nil {
				err = t.fs.writeBack(f)
			}
			f.close()
		}
		if err != nil && !errors.Is(err, errMoved) {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	return nil
}

// distrust is for files that could not be protected. That fails nothing, as a
// disk that takes no more writes is the best of reasons for a snapshot.
func distrust(jobs []job) {
	for _, j := range jobs {
		j.knowledge = min(j.knowledge, read)
	}
}
