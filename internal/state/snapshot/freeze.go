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
	// maxFreeze limits how long the app is kept frozen.
	maxFreeze = 30 * time.Second
	// cloneMinBytes is the size from which cloning a file is quicker than copying it. To clone a file, the
	// filesystem first writes its dirty pages to the disk.
	cloneMinBytes = 16 << 20
	// roomSlack is how much more may be staged than Room was asked about before
	// the freeze. Beyond it, Room is asked again.
	roomSlack = 16 << 20
)

// freezeAndRead returns consistent entries for a tree that keeps changing. While the app is frozen, it scans the tree
// and stages copies of the files that may have changed since the earlier scan, and fails if that takes more than
// maxFreeze. It uploads the copies after the app has resumed. expected is an estimate of their size in bytes.
func (c *capturer) freezeAndRead(ctx context.Context, earlier []entry, expected int64) ([]entry, error) {
	s, err := newStagingDir(c.sourceTree, expected)
	if err != nil {
		return nil, fmt.Errorf("prepare to copy changed files to %s: %w", c.Staging, err)
	}
	defer s.remove()

	var found scanResult
	whileFrozen := func() (err error) {
		bounded, cancel := context.WithTimeout(ctx, maxFreeze)
		defer cancel()
		if found, err = c.scan(bounded, earlier); err == nil {
			err = c.stageFiles(bounded, s, c.reuseChunks(earlier, found.entries))
		}
		if err != nil && bounded.Err() != nil && ctx.Err() == nil {
			return fmt.Errorf("snapshot %s: the changed files were neither copied nor uploaded after %s frozen; free some disk space, or let the container sleep", c.Dir, maxFreeze)
		}
		return err
	}
	if err := c.Freeze(ctx, whileFrozen); err != nil {
		return nil, err
	} else if found.entries == nil {
		return nil, fmt.Errorf("snapshot %s: it was not frozen; try again", c.Dir)
	}

	for i, u := range s.files {
		if err := c.readStagedFile(ctx, s, i); err != nil {
			return nil, c.wrapError(u.name, err)
		}
	}
	return found.entries, nil
}

// stageFiles copies files to the staging directory, and uploads at once those for which there is no room.
// So a full disk makes the freeze longer, but does not prevent the snapshot. The files' stamps are not
// trusted afterwards, since that would need a wait and a flush of dirty pages.
func (c *capturer) stageFiles(ctx context.Context, s *stagingDir, files []unreadFile) error {
	c.addToTotal(files)
	if need := allocatedBytes(files); s.hasRoom && need > s.checkedBytes+roomSlack {
		s.checkRoom(need)
	}
	var unstaged []unreadFile
	for _, u := range files {
		if err := s.add(ctx, u); isDiskFull(err) {
			s.hasRoom = false
			unstaged = append(unstaged, u)
		} else if err != nil {
			return c.wrapError(u.name, err)
		}
	}
	return c.readStableFiles(ctx, unstaged, time.Time{})
}

// readStagedFile passes the staged copy of s.files[i] to the packer, and records the chunks in that file's entry.
func (c *capturer) readStagedFile(ctx context.Context, s *stagingDir, i int) error {
	u := s.files[i]
	defer c.reportProgress(c.done + u.allocated)
	f, err := s.dir.open(strconv.Itoa(i), unix.O_RDONLY)
	if err != nil {
		return err
	}
	defer f.close()
	u.chunks, err = c.storeContent(ctx, f, u)
	u.chunkState = chunksRead
	return err
}

// stagingDir is a directory for copies of files that are made during a freeze. Each copy is named by its
// index in files.
type stagingDir struct {
	*sourceTree
	// dir is noFile if the disk was too full to make it.
	dir   file
	files []unreadFile
	// hasRoom is whether files may be copied, and checkedBytes is the size that Room was last asked about.
	// A clone needs no room.
	hasRoom      bool
	checkedBytes int64
}

// newStagingDir makes an empty staging directory, replacing any that a crash left, and asks whether
// expected bytes fit. A full disk is not an error. The caller removes the directory.
func newStagingDir(t *sourceTree, expected int64) (*stagingDir, error) {
	s := &stagingDir{sourceTree: t, dir: noFile}
	err := os.RemoveAll(t.Staging)
	if err == nil {
		err = os.MkdirAll(t.Staging, 0o700)
	}
	if isDiskFull(err) {
		return s, nil
	} else if err != nil {
		return nil, err
	}
	s.checkRoom(expected)
	s.dir, err = openRoot(t.Staging)
	return s, err
}

// checkRoom asks the source whether that many bytes may be staged, and records the result in s.hasRoom.
func (s *stagingDir) checkRoom(bytes int64) {
	s.hasRoom, s.checkedBytes = s.Room == nil || s.Room(bytes), bytes
}

// remove deletes the staging directory with its copies.
func (s *stagingDir) remove() {
	s.dir.close()
	os.RemoveAll(s.Staging) // after a failure, the next freeze tries again
}

// add clones or copies a file into the staging directory. If there is no room, isDiskFull is true of the
// error. If the file is not as it was scanned, the error is errChanged.
func (s *stagingDir) add(ctx context.Context, u unreadFile) error {
	clone := u.allocated >= cloneMinBytes
	if s.dir == noFile || !s.hasRoom && !clone {
		return unix.ENOSPC
	}
	from, err := s.cursor.openFile(u.name)
	if err != nil {
		return err
	}
	defer from.close()
	name := strconv.Itoa(len(s.files))
	to, err := s.dir.open(name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL)
	if err != nil {
		return err
	}
	if !clone || !to.cloneFrom(from) {
		err = s.copyContent(ctx, to, from, u.size)
	}
	if err := errors.Join(err, to.close(), from.checkUnchanged(u.entry)); err != nil {
		return errors.Join(err, unix.Unlinkat(int(s.dir), name, 0))
	}
	s.files = append(s.files, u)
	return nil
}

// copyContent copies a file's data and preserves its holes. It returns ENOSPC if s.hasRoom is false.
func (s *stagingDir) copyContent(ctx context.Context, to, from file, size int64) error {
	if !s.hasRoom {
		return unix.ENOSPC
	}
	if err := unix.Ftruncate(int(to), size); err != nil {
		return err
	}
	return s.eachBlock(ctx, from, 0, size, func(at int64, data []byte) (bool, error) { return true, to.writeAt(data, at) })
}

func isDiskFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }
