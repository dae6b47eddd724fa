package snapshot

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"time"
)

// worthHeadStart is the size from which a file that is being written is read
// before the freeze all the same, so that the freeze need never wait for all of it.
const worthHeadStart = 32 << 20

// capture is one call of [Upload.Capture].
type capture struct {
	*tree
	upload *Upload
	packer *packer
	// done and total are for Progress.
	done, total int64
}

// Capture uploads the content of src as it was at one instant, and says whether
// that differs from the parent. If not, the parent takes the new stamps.
//
// It may be called again after a failure, even with another Dir. Packs that
// reached the sink are not uploaded again.
func (u *Upload) Capture(ctx context.Context, src Source) (changed bool, err error) {
	u.captured, u.began, u.frozen = nil, time.Now().UTC(), 0
	changed, err = u.capture(ctx, src)
	if errors.Is(err, ErrDamaged) && u.base != nil {
		// Compaction has found the parent damaged. The files are here, so do without it.
		u.base, u.known = nil, nil
		return u.capture(ctx, src)
	}
	return changed, err
}

func (u *Upload) capture(ctx context.Context, src Source) (changed bool, err error) {
	t, err := openTree(src)
	if err != nil {
		return false, err
	}
	defer t.close()
	c := &capture{tree: t, upload: u, packer: newPacker(ctx, u)}
	defer c.packer.close()

	entries, err := c.instant(ctx)
	if err != nil {
		return false, err
	}
	x := &Index{Root: src.Root, Notes: bytes.Clone(src.Notes), entries: entries}
	if changed = !u.base.sameRoot(src) || !sameEntries(u.base.entries, entries); changed {
		if err := c.compact(ctx, entries); err != nil {
			return false, err
		}
		if err := c.packer.flush(); err != nil {
			return false, err
		}
	} else {
		for was, is := range pairs(u.base.entries, entries) {
			was.restamp(is)
		}
		x.entries = slices.Clone(u.base.entries)
	}
	u.captured = x
	return changed, nil
}

// instant returns the tree as it was at one instant. It freezes the app only if
// it cannot show that the tree stood still by itself.
func (c *capture) instant(ctx context.Context) ([]entry, error) {
	before := c.upload.base.list()
	first, err := c.scan(ctx, before)
	if err != nil {
		return nil, err
	}
	jobs := c.inherit(before, first.entries)
	if c.Freeze == nil {
		return first.entries, c.readQuiet(ctx, first, jobs)
	}
	if c.asBefore(first) {
		return first.entries, nil
	}

	first.settle()
	moment := kernelNow()
	if err := c.readLive(ctx, jobs, moment); err != nil {
		return nil, err
	}
	if c.asBefore(first) {
		return first.entries, nil
	}
	second, err := c.scan(ctx, first.entries)
	if err != nil {
		return nil, err
	}
	jobs = c.inherit(first.entries, second.entries)
	if len(jobs) == 0 && stoodStill(first, second, moment) {
		return second.entries, nil
	}
	return c.freeze(ctx, first.entries, allocated(jobs))
}

// asBefore says whether all has been read and is as in the parent, whose instant then serves.
func (c *capture) asBefore(found listing) bool {
	return c.upload.base != nil && sameEntries(c.upload.base.entries, found.entries) &&
		!slices.ContainsFunc(found.entries, func(e entry) bool { return e.kind == kindFile && e.knowledge == unread })
}

// stoodStill says whether nothing changed from a moment between two scans until the second.
func stoodStill(first, second listing, moment time.Time) bool {
	same := func(a, b entry) bool { return a.name == b.name && sameStamp(&a, &b) && a.stamp.ctime.settled(moment) }
	return same(first.root, second.root) && slices.EqualFunc(first.entries, second.entries, same)
}

// readQuiet reads files that nothing can write to. A paused app may still have
// them mapped, so they are protected, but that need not come first.
func (c *capture) readQuiet(ctx context.Context, found listing, jobs []job) error {
	if allocated(jobs) > worthWaiting {
		found.settle()
	}
	moment := kernelNow()
	protected := make(chan error, 1)
	go func() { protected <- c.protect(ctx, jobs) }()
	c.expect(jobs)
	err := c.readAll(ctx, jobs, moment)
	if <-protected != nil {
		distrust(jobs)
	}
	return err
}

// readLive reads files beside the app, and leaves unread those that it changes.
func (c *capture) readLive(ctx context.Context, jobs []job, moment time.Time) error {
	if c.protect(ctx, jobs) != nil {
		defer distrust(jobs)
	}
	c.expect(jobs)
	for _, j := range jobs {
		if err := c.read(ctx, j, moment); err != nil && !errors.Is(err, errMoved) {
			return c.failure(j.name, err)
		}
	}
	return nil
}

// readAll reads files that must not change.
func (c *capture) readAll(ctx context.Context, jobs []job, moment time.Time) error {
	for _, j := range jobs {
		if err := c.read(ctx, j, moment); err != nil {
			return c.failure(j.name, err)
		}
	}
	return nil
}

// read learns a file's content, or fails with errMoved if it is not as it was scanned.
func (c *capture) read(ctx context.Context, j job, moment time.Time) error {
	defer c.reach(c.done + j.allocated)
	f, err := c.cursor.open(j.name)
	if err != nil {
		return err
	}
	defer f.close()
	if err := f.unmoved(j.entry); err != nil && j.allocated < worthHeadStart {
		return err
	}
	chunks, err := c.store(ctx, f, j)
	if err == nil {
		err = f.unmoved(j.entry)
	}
	if err == nil {
		c.learned(j.entry, chunks, moment)
	}
	return err
}

// store passes a file's content to the packer, and returns its chunks.
func (c *capture) store(ctx context.Context, f file, j job) (chunks []chunk, err error) {
	if j.like != nil {
		if same, err := c.matches(ctx, f, j.like); same || err != nil {
			return j.like.chunks, err
		}
	}
	end := c.done + j.allocated
	err = c.split(ctx, f, j.entry, func(at int64, data []byte) error {
		if len(chunks) == maxChunks {
			return tooLarge("chunks", maxChunks)
		}
		added, err := c.packer.add(ctx, at, data)
		chunks = append(chunks, added)
		c.reach(min(c.done+int64(len(data)), end))
		return err
	})
	return chunks, err
}

func (c *capture) expect(jobs []job) { c.total += allocated(jobs) }

func (c *capture) reach(done int64) {
	if done > c.done {
		c.done = done
		c.Progress.report(c.done, c.total)
	}
}
