package snapshot

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"dormouse/internal/durable"
	"dormouse/internal/state/disk"
	"dormouse/internal/state/xattr"
)

const (
	// writeBackEvery is how many bytes a worker writes to a file before it asks the kernel to start flushing them.
	writeBackEvery = 2 << 20
	// maxPathsSyncedSingly is how many restored paths are synced one by one. For more, the whole
	// filesystem is synced.
	maxPathsSyncedSingly = 32
)

// restorer is the state of one call of [Repo.Restore].
type restorer struct {
	*Index
	dir  string
	root file
}

// Restore makes dir, with mode 0700, and writes a snapshot's files into it. They
// are verified and durable when it returns, and x has their stamps and SkippedXattrs.
// If it fails, the caller removes dir.
func (r Repo) Restore(ctx context.Context, x *Index, dir string, p Progress) error {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	root, err := openRoot(dir)
	if err != nil {
		return &fs.PathError{Op: "open", Path: dir, Err: err}
	}
	defer root.close()
	// A default ACL inherited from the parent directory would be passed on to every restored path.
	if _, err := xattr.FD(int(root)).Replace(""); err != nil {
		return fmt.Errorf("prepare %s: %w", dir, err)
	}
	x.SkippedXattrs = 0
	s := restorer{x, dir, root}
	if err := s.createPaths(ctx); err != nil {
		return err
	}
	if err := s.writeContent(ctx, r, p); err != nil {
		return err
	}
	if err := s.applyAllAttributes(ctx); err != nil {
		return err
	}
	if err := s.sync(); err != nil {
		return fmt.Errorf("sync %s: %w", dir, err)
	}
	// An attribute that is set in the same tick as a path's last change leaves its stamp as it is.
	now := kernelNow()
	for i := range x.entries {
		e := &x.entries[i]
		e.xattrsTrusted = e.stamp.ctime.tickEndedBy(now)
	}
	return nil
}

// wrapError adds the entry's path and the directory to err.
func (s restorer) wrapError(e *entry, err error) error {
	return fmt.Errorf("restore %q in %s: %w", e.name, s.dir, err)
}

// createPaths creates every path, accessible only to us and without content. Each must be new, so no name
// can refer to another path, even on a filesystem that ignores case.
func (s restorer) createPaths(ctx context.Context) error {
	paths, linkTargets := newCursor(s.root), newCursor(s.root)
	defer paths.close()
	defer linkTargets.close()
	for i := range s.entries {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := createPath(&s.entries[i], &paths, &linkTargets); err != nil {
			return s.wrapError(&s.entries[i], err)
		}
	}
	return nil
}

// createPath creates the directory, link or file that e describes, without content. linkTargets is a
// second cursor, which finds the target of a hard link.
func createPath(e *entry, paths, linkTargets *cursor) error {
	dir, base, err := paths.openParent(e.name)
	if err != nil {
		return err
	}
	switch e.kind {
	case kindDir:
		return unix.Mkdirat(int(dir), base, 0o700)
	case kindSymlink:
		return unix.Symlinkat(e.target, int(dir), base)
	case kindLink:
		firstDir, first, err := linkTargets.openParent(e.target)
		if err != nil {
			return err
		}
		return unix.Linkat(int(firstDir), first, int(dir), base, 0)
	default:
		f, err := dir.open(base, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL)
		// Where one chunk is the whole file, writing it sets the size.
		if err == nil && e.size > 0 && (len(e.chunks) != 1 || e.chunks[0].end() < e.size) {
			err = unix.Ftruncate(int(f), e.size)
		}
		return errors.Join(err, f.close())
	}
}

// writeContent fetches every chunk and writes it into its file, in the order of the packs, and reports progress.
func (s restorer) writeContent(ctx context.Context, r Repo, progress Progress) error {
	refs := chunkRefs(s.entries)
	var mu sync.Mutex // guards done, and keeps reports in order
	var done, total int64
	for _, ref := range refs {
		total += int64(ref.size)
	}
	var writers [maxDownloads]chunkWriter
	for i := range writers {
		writers[i] = chunkWriter{cursor: newCursor(s.root), file: noFile}
	}
	err := r.fetch(ctx, refs, func(worker int, ref chunkRef, _, data []byte) error {
		e := &s.entries[ref.dest]
		if err := writers[worker].write(e, data, ref.at); err != nil {
			return s.wrapError(e, err)
		}
		mu.Lock()
		defer mu.Unlock()
		done += int64(len(data))
		progress.report(done, total)
		return nil
	})
	for i := range writers {
		writers[i].cursor.close()
		err = errors.Join(err, writers[i].file.close())
	}
	return err
}

// chunkWriter writes chunks into existing files for one worker, and keeps the last file open.
type chunkWriter struct {
	cursor cursor
	entry  *entry
	file   file
	dirty  int
}

// write writes data at an offset in e's file, and starts a flush after every writeBackEvery bytes.
func (w *chunkWriter) write(e *entry, data []byte, at int64) error {
	if e != w.entry {
		if err := w.file.close(); err != nil {
			return err
		}
		dir, base, err := w.cursor.openParent(e.name)
		if err != nil {
			return err
		}
		if w.file, err = dir.open(base, unix.O_WRONLY); err != nil {
			return err
		}
		w.entry, w.dirty = e, 0
	}
	err := w.file.writeAt(data, at)
	w.dirty += len(data)
	if w.dirty >= writeBackEvery {
		w.file.startWriteBack()
		w.dirty = 0
	}
	return err
}

// sync makes the restored tree durable. With few paths, finishPath has synced each, so only the directory
// and its parent remain. With more, it syncs the whole filesystem.
func (s restorer) sync() error {
	if len(s.entries) > maxPathsSyncedSingly {
		return disk.Flush(s.dir)
	}
	return errors.Join(unix.Fsync(int(s.root)), durable.SyncDir(filepath.Dir(filepath.Clean(s.dir))))
}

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

// finishPath applies e's attributes to the restored path, and syncs it if the snapshot has at most maxPathsSyncedSingly
// paths and it is no symlink. It returns an entry that describes the path afterwards. asRoot is as for applyAttributes.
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

// applyAttributes gives the path base in dir the extended attributes, mode and mtime of e, and adds the attributes that
// it may not set to SkippedXattrs. If the process runs asRoot it first sets the owner, since that clears the setuid bit
// and capabilities. Otherwise a file of another owner or group loses its setuid and setgid bits.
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
