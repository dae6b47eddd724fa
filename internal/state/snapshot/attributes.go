package snapshot

import (
	"context"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"dormouse/internal/state/xattr"
)

// applyAllAttributes sets the owner, mode, times and extended attributes of every restored path, and
// records the paths' stamps. It goes backwards, so that a directory loses its permissions only after all
// that is in it is done. Every path exists by now, so none can inherit a default ACL that is set here.
func (s restorer) applyAllAttributes(ctx context.Context) error {
	c := newCursor(s.root)
	defer c.close()
	asRoot, now := os.Geteuid() == 0, kernelNow()
	for i := range slices.Backward(s.entries) {
		e := &s.entries[i]
		if err := ctx.Err(); err != nil {
			return err
		}
		if e.kind == kindLink {
			continue
		}
		made, err := s.finishPath(&c, e, asRoot)
		if err != nil {
			return s.wrapError(e, err)
		}
		e.stamp, e.chunkState = made.stamp, chunksRead
		// The ctime is too recent to trust. But nothing has mapped the file, and a write in this clock
		// tick would still change the older mtime.
		if e.kind == kindFile && e.mtime.tickEndedBy(now) {
			e.chunkState = chunksTrusted
		}
	}
	return nil
}

// finishPath applies e's attributes to the restored path, and syncs the path if the snapshot has few of
// them. It returns an entry that describes the path afterwards.
func (s restorer) finishPath(c *cursor, e *entry, asRoot bool) (entry, error) {
	dir, base, err := c.openParent(e.name)
	if err != nil {
		return entry{}, err
	}
	f := noFile
	if len(s.entries) <= maxPathsSyncedSingly && e.kind != kindSymlink {
		// The path is opened first, since its final mode may forbid that.
		if f, err = dir.open(base, unix.O_RDONLY); err != nil {
			return entry{}, err
		}
		defer f.close()
	}
	if err := s.applyAttributes(e, dir, base, asRoot); err != nil {
		return entry{}, err
	}
	if f != noFile {
		if err := unix.Fsync(int(f)); err != nil {
			return entry{}, err
		}
	}
	var stat unix.Stat_t
	err = unix.Fstatat(int(dir), base, &stat, unix.AT_SYMLINK_NOFOLLOW)
	return entryFromStat(&stat), err
}

// applyAttributes gives the path base in dir the owner (only if asRoot), extended attributes, mode and
// mtime of e. The owner comes first, since changing it clears the setuid bit and capabilities.
func (s restorer) applyAttributes(e *entry, dir file, base string, asRoot bool) error {
	mode := uint32(e.mode)
	if asRoot {
		if err := unix.Fchownat(int(dir), base, int(e.uid), int(e.gid), unix.AT_SYMLINK_NOFOLLOW); err != nil {
			return err
		}
	} else if e.kind == kindFile && mode&(unix.S_ISUID|unix.S_ISGID) != 0 && (int(e.uid) != os.Geteuid() || int(e.gid) != os.Getegid()) {
		// Another user's setuid or setgid program must not run with our privileges.
		mode &^= unix.S_ISUID | unix.S_ISGID
	}
	skipped, err := xattr.At(int(dir), base).Add(e.xattrs)
	if err != nil {
		return err
	}
	s.SkippedXattrs += skipped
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
