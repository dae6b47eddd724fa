package snapshot

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"golang.org/x/sys/unix"

	"dormouse/internal/state/disk"
	"dormouse/internal/state/xattr"
)

const (
	// writeBackEvery is how many bytes a worker writes before it sends them on to the disk.
	writeBackEvery = 2 << 20
	// fewPaths is how many are synced one by one; for more, the filesystem is.
	fewPaths = 32
)

// restore is one call of [Repo.Restore].
type restore struct {
	dir     string
	root    file
	entries []entry
	// skippedXattrs counts those that we lack the privilege to set.
	skippedXattrs *int
}

// Restore makes dir, with mode 0700, and writes a snapshot's files into it. They
// are verified and durable when it returns, and x has their stamps. If it fails,
// the caller removes dir.
func (r Repo) Restore(ctx context.Context, x *Index, dir string, p Progress) error {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	root, err := openRoot(dir)
	if err != nil {
		return &fs.PathError{Op: "open", Path: dir, Err: err}
	}
	defer root.close()
	// A default ACL from the directory above would pass to everything that is made below.
	if _, err := xattr.FD(int(root)).Replace(""); err != nil {
		return fmt.Errorf("prepare %s: %w", dir, err)
	}
	x.SkippedXattrs = 0
	s := restore{dir, root, x.entries, &x.SkippedXattrs}
	if err := s.layOut(ctx); err != nil {
		return err
	}
	if err := s.fill(ctx, r, p); err != nil {
		return err
	}
	if err := s.finish(ctx); err != nil {
		return err
	}
	if err := s.sync(); err != nil {
		return fmt.Errorf("sync %s: %w", dir, err)
	}
	// An attribute that is set in the same tick as a path's last change leaves its stamp as it is.
	now := kernelNow()
	for i := range x.entries {
		e := &x.entries[i]
		e.xattrsTrusted = e.stamp.ctime.settled(now)
	}
	return nil
}

func (s restore) failure(e *entry, err error) error {
	return fmt.Errorf("restore %q in %s: %w", e.name, s.dir, err)
}

// layOut makes every path, private and without content. Each is new, so no name
// can come to mean another, even on a filesystem that ignores case.
func (s restore) layOut(ctx context.Context) error {
	here, there := newCursor(s.root), newCursor(s.root)
	defer here.close()
	defer there.close()
	for i := range s.entries {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := create(&s.entries[i], &here, &there); err != nil {
			return s.failure(&s.entries[i], err)
		}
	}
	return nil
}

func create(e *entry, here, there *cursor) error {
	dir, base, err := here.locate(e.name)
	if err != nil {
		return err
	}
	switch e.kind {
	case kindDir:
		return unix.Mkdirat(int(dir), base, 0o700)
	case kindSymlink:
		return unix.Symlinkat(e.target, int(dir), base)
	case kindLink:
		firstDir, first, err := there.locate(e.target)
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

// fill writes every chunk where it belongs, in the order of the packs.
func (s restore) fill(ctx context.Context, r Repo, progress Progress) error {
	pieces := piecesOf(s.entries)
	var mu sync.Mutex // guards done, and keeps reports in order
	var done, total int64
	for _, p := range pieces {
		total += int64(p.size)
	}
	var writers [downloads]writer
	for i := range writers {
		writers[i] = writer{cursor: newCursor(s.root), file: noFile}
	}
	err := r.fetch(ctx, pieces, func(worker int, p piece, _, data []byte) error {
		e := &s.entries[p.owner]
		if err := writers[worker].write(e, data, p.at); err != nil {
			return s.failure(e, err)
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

// writer writes chunks, and keeps open the file of the last one.
type writer struct {
	cursor cursor
	entry  *entry
	file   file
	dirty  int
}

func (w *writer) write(e *entry, data []byte, at int64) error {
	if e != w.entry {
		if err := w.file.close(); err != nil {
			return err
		}
		dir, base, err := w.cursor.locate(e.name)
		if err != nil {
			return err
		}
		if w.file, err = dir.open(base, unix.O_WRONLY); err != nil {
			return err
		}
		w.entry, w.dirty = e, 0
	}
	err := w.file.write(data, at)
	if w.dirty += len(data); w.dirty >= writeBackEvery {
		w.file.startWriteBack()
		w.dirty = 0
	}
	return err
}

// sync makes durable what finish has not.
func (s restore) sync() error {
	if len(s.entries) > fewPaths {
		return disk.Flush(s.dir)
	}
	parent, err := os.Open(filepath.Dir(filepath.Clean(s.dir)))
	if err != nil {
		return err
	}
	return errors.Join(unix.Fsync(int(s.root)), parent.Sync(), parent.Close())
}
