package snapshot

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// maxFreeze bounds the work that is done while the app is frozen.
	maxFreeze = 30 * time.Second
	// worthCloning is the size from which a clone beats a copy. To clone a file,
	// the filesystem first writes its dirty pages to the disk.
	worthCloning = 16 << 20
	// roomSlack is how much more may be staged than Room was asked about before
	// the freeze. Beyond it, Room is asked again.
	roomSlack = 16 << 20
)

// freeze finishes a capture of a tree that keeps changing. While the app is
// frozen it scans, and sets aside copies of the files that earlier does not
// vouch for, which it expects to take so many bytes. It reads them afterwards.
func (c *capture) freeze(ctx context.Context, earlier []entry, expected int64) ([]entry, error) {
	s, err := newStage(c.tree, expected)
	if err != nil {
		return nil, fmt.Errorf("prepare to copy changed files to %s: %w", c.Staging, err)
	}
	defer s.remove()

	var found listing
	still := func() (err error) {
		bounded, cancel := context.WithTimeout(ctx, maxFreeze)
		defer cancel()
		if found, err = c.scan(bounded, earlier); err == nil {
			err = c.setAside(bounded, s, c.inherit(earlier, found.entries))
		}
		if err != nil && bounded.Err() != nil && ctx.Err() == nil {
			return fmt.Errorf("snapshot %s: the changed files were neither copied nor uploaded after %s frozen; free some disk space, or let the container sleep", c.Dir, maxFreeze)
		}
		return err
	}
	start := time.Now()
	err = c.Freeze(ctx, still)
	c.upload.frozen = time.Since(start)
	if err != nil {
		return nil, err
	} else if found.entries == nil {
		return nil, fmt.Errorf("snapshot %s: it was not frozen; try again", c.Dir)
	}

	for i, j := range s.jobs {
		if err := c.readCopy(ctx, s, i); err != nil {
			return nil, c.failure(j.name, err)
		}
	}
	return found.entries, nil
}

// setAside stages files, and reads in place those for which there is no room:
// a full disk makes the freeze longer, but keeps nothing out of the sink. No
// stamp is trusted afterwards, since that would take a wait and a write-back.
func (c *capture) setAside(ctx context.Context, s *stage, jobs []job) error {
	c.expect(jobs)
	if need := allocated(jobs); s.room && need > s.asked+roomSlack {
		s.ask(need)
	}
	var unstaged []job
	for _, j := range jobs {
		if err := s.add(ctx, j); full(err) {
			s.room, unstaged = false, append(unstaged, j)
		} else if err != nil {
			return c.failure(j.name, err)
		}
	}
	return c.readAll(ctx, unstaged, time.Time{})
}

func (c *capture) readCopy(ctx context.Context, s *stage, i int) error {
	j := s.jobs[i]
	defer c.reach(c.done + j.allocated)
	f, err := s.dir.open(strconv.Itoa(i), unix.O_RDONLY)
	if err != nil {
		return err
	}
	defer f.close()
	j.chunks, err = c.store(ctx, f, j)
	j.knowledge = read
	return err
}

// stage is a directory of copies, each named by its place in jobs.
type stage struct {
	*tree
	// dir is noFile if there was no room even for that.
	dir  file
	jobs []job
	// room is whether files may be copied, as of asking about so many bytes. A clone needs none.
	room  bool
	asked int64
}

// newStage makes a stage, in place of any that a crash left. The caller removes it.
func newStage(t *tree, expected int64) (*stage, error) {
	s := &stage{tree: t, dir: noFile}
	if t.Staging == "" {
		return s, nil
	}
	err := os.RemoveAll(t.Staging)
	if err == nil {
		err = os.MkdirAll(t.Staging, 0o700)
	}
	if full(err) {
		return s, nil
	} else if err != nil {
		return nil, err
	}
	s.ask(expected)
	s.dir, err = openRoot(t.Staging)
	return s, err
}

func (s *stage) ask(bytes int64) { s.room, s.asked = s.Room == nil || s.Room(bytes), bytes }

func (s *stage) remove() {
	s.dir.close()
	os.RemoveAll(s.Staging) // the next stage tries again
}

// add copies a file, or fails with an error that is full.
func (s *stage) add(ctx context.Context, j job) error {
	clone := j.allocated >= worthCloning
	if s.dir == noFile || !s.room && !clone {
		return unix.ENOSPC
	}
	from, err := s.cursor.open(j.name)
	if err != nil {
		return err
	}
	defer from.close()
	name := strconv.Itoa(len(s.jobs))
	to, err := s.dir.open(name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL)
	if err != nil {
		return err
	}
	if !clone || !to.cloneFrom(from) {
		err = s.copy(ctx, to, from, j.size)
	}
	if err := errors.Join(err, to.close(), from.unmoved(j.entry)); err != nil {
		return errors.Join(err, unix.Unlinkat(int(s.dir), name, 0))
	}
	s.jobs = append(s.jobs, j)
	return nil
}

func (s *stage) copy(ctx context.Context, to, from file, size int64) error {
	if !s.room {
		return unix.ENOSPC
	}
	if err := unix.Ftruncate(int(to), size); err != nil {
		return err
	}
	return s.eachBlock(ctx, from, 0, size, func(at int64, data []byte) (bool, error) { return true, to.write(data, at) })
}

func full(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }
