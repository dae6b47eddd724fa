package snapshot

import (
	"context"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"dormouse/internal/state/xattr"
)

// finish gives restored paths their attributes, and takes the files' stamps. It
// goes backwards, so that a directory is locked only after all that is in it.
// Every path exists by now, so none can inherit a default ACL that is set here.
func (s restore) finish(ctx context.Context) error {
	c := newCursor(s.root)
	defer c.close()
	asRoot, now := os.Geteuid() == 0, kernelNow()
	for i := range slices.Backward(s.entries) {
		e := &s.entries[i]
		if err := ctx.Err(); err != nil {
			return err
		} else if e.kind == kindLink {
			continue
		}
		made, err := s.finishPath(&c, e, asRoot)
		if err != nil {
			return s.failure(e, err)
		}
		// The ctime is too fresh to trust, but nothing has had the file mapped,
		// and a write in this tick would bring the mtime forward.
		if e.stamp, e.knowledge = made.stamp, read; e.kind == kindFile && e.mtime.settled(now) {
			e.knowledge = trusted
		}
	}
	return nil
}

// finishPath applies e's attributes, and describes the result.
func (s restore) finishPath(c *cursor, e *entry, asRoot bool) (entry, error) {
	dir, base, err := c.locate(e.name)
	if err != nil {
		return entry{}, err
	}
	f := noFile
	if len(s.entries) <= fewPaths && e.kind != kindSymlink {
		// Its own mode may not let us open it.
		if f, err = dir.open(base, unix.O_RDONLY); err != nil {
			return entry{}, err
		}
		defer f.close()
	}
	if err := s.apply(e, dir, base, asRoot); err != nil {
		return entry{}, err
	}
	if f != noFile {
		if err := unix.Fsync(int(f)); err != nil {
			return entry{}, err
		}
	}
	var stat unix.Stat_t
	err = unix.Fstatat(int(dir), base, &stat, unix.AT_SYMLINK_NOFOLLOW)
	return describe(&stat), err
}

// apply sets the owner first, since a new owner clears the setuid bit and capabilities.
func (s restore) apply(e *entry, dir file, base string, asRoot bool) error {
	mode := uint32(e.mode)
	if asRoot {
		if err := unix.Fchownat(int(dir), base, int(e.uid), int(e.gid), unix.AT_SYMLINK_NOFOLLOW); err != nil {
			return err
		}
	} else if e.kind == kindFile && mode&(unix.S_ISUID|unix.S_ISGID) != 0 && (int(e.uid) != os.Geteuid() || int(e.gid) != os.Getegid()) {
		// Another user's program must not come to run as ours.
		mode &^= unix.S_ISUID | unix.S_ISGID
	}
	skipped, err := xattr.At(int(dir), base).Add(e.xattrs)
	if err != nil {
		return err
	}
	*s.skippedXattrs += skipped
	if e.kind != kindSymlink {
		if err := unix.Fchmodat(int(dir), base, mode, 0); err != nil {
			return err
		}
	}
	mtime, err := unix.TimeToTimespec(e.mtime.time())
	if err != nil {
		return err
	}
	return unix.UtimesNanoAt(int(dir), base, []unix.Timespec{mtime, mtime}, unix.AT_SYMLINK_NOFOLLOW)
}
