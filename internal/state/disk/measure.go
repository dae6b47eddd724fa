package disk

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

const (
	// maxDepth is how deep a walk goes. Each level keeps a descriptor open.
	maxDepth = 256
	// maxLinked is how many files with hard links a walk remembers. Any more count once for each link.
	maxLinked = 1 << 20
	// namesAtOnce is how many names are read at a time, so that a huge directory is never in memory.
	namesAtOnce = 512
)

// Size is the disk space that a tree takes.
type Size struct {
	// Bytes is the allocated space, with hard links and shared extents counted once. Compressed extents
	// count at their uncompressed size, which is all that btrfs reports.
	Bytes int64
	// Shared is the part of Bytes that some other file has too, in this tree or not.
	Shared int64
	// Overlap is the part of Shared that the meter had seen in an earlier tree.
	Overlap int64
	// Skipped counts the paths that were unreadable or too deep, and are missing from Bytes.
	Skipped int
}

// Meter measures trees of one filesystem, one after another, and notices the
// extents that they share. Its zero value is ready.
type Meter struct{ seen blockSet }

// Measure returns the size of the tree at dir, which may be changing, and whose author is not trusted. It follows no symlink, and
// remembers the tree's shared extents for later calls. If dir itself is missing, the error is fs.ErrNotExist.
func (m *Meter) Measure(ctx context.Context, dir string) (Size, error) {
	var st unix.Stat_t
	if err := unix.Lstat(dir, &st); err != nil {
		return Size{}, &fs.PathError{Op: "measure", Path: dir, Err: err}
	} else if st.Mode&unix.S_IFMT != unix.S_IFDIR {
		return Size{}, &fs.PathError{Op: "measure", Path: dir, Err: unix.ENOTDIR}
	}
	w := treeWalk{meter: m, clones: CanShareExtents(dir), linked: map[Inode]struct{}{}}
	err := w.visit(ctx, unix.AT_FDCWD, "", dir, 0)
	return w.Size, err
}

// Inode identifies a file, whichever of its hard links it is reached by.
type Inode struct{ device, number uint64 }

// InodeOf returns the inode that st describes.
func InodeOf(st *unix.Stat_t) Inode {
	return Inode{uint64(st.Dev), st.Ino} //nolint:unconvert // the type of Dev differs between systems
}

// treeWalk is the state of measuring one tree. It uses descriptors instead of paths, so that it does not
// follow a symlink that replaces a directory.
type treeWalk struct {
	Size
	meter  *Meter
	clones bool
	linked map[Inode]struct{}
	seen   blockSet
}

// visit adds the size of name, and of all below it, to the walk's totals. name is in the directory that is
// open as parent, and whose path is dir.
func (w *treeWalk) visit(ctx context.Context, parent int, dir, name string, depth int) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	var st unix.Stat_t
	if _, err := IgnoringEINTR(func() (int, error) { return 0, unix.Fstatat(parent, name, &st, unix.AT_SYMLINK_NOFOLLOW) }); err != nil {
		return w.handleError(filepath.Join(dir, name), err)
	}
	kind := st.Mode & unix.S_IFMT
	if kind == unix.S_IFDIR {
		w.Bytes += st.Blocks * 512
		return w.descend(ctx, parent, filepath.Join(dir, name), name, depth+1)
	}
	if st.Nlink > 1 {
		if _, counted := w.linked[InodeOf(&st)]; counted {
			return nil
		} else if len(w.linked) < maxLinked {
			w.linked[InodeOf(&st)] = struct{}{}
		}
	}
	// st.Blocks includes data that is inline or not yet allocated, which has no address to compare.
	bytes := st.Blocks * 512
	if w.clones && kind == unix.S_IFREG && bytes > 0 {
		for e := range sharedExtents(ctx, parent, name) {
			inTree, inAny := w.seen.add(e), w.meter.seen.add(e)
			bytes -= inTree
			w.Shared += e.length - inTree
			w.Overlap += max(inAny-inTree, 0)
		}
	}
	w.Bytes += max(bytes, 0) // the file may have grown since its blocks were counted
	return nil
}

// descend opens the directory name in parent, and visits each of its children. It skips a directory that
// is deeper than maxDepth.
func (w *treeWalk) descend(ctx context.Context, parent int, path, name string, depth int) error {
	if depth > maxDepth {
		w.Skipped++
		return nil
	}
	fd, err := OpenAt(parent, name, unix.O_DIRECTORY)
	if err != nil {
		return w.handleError(path, err)
	}
	dir := os.NewFile(uintptr(fd), path)
	defer dir.Close()
	for {
		children, err := dir.Readdirnames(namesAtOnce)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return w.handleError(path, err)
		}
		for _, child := range children {
			if err := w.visit(ctx, fd, path, child, depth); err != nil {
				return err
			}
		}
	}
}

// handleError ignores the errors that a tree's author can cause: a path that has vanished, or one that is
// unreadable, which it counts as skipped. It returns any other error with the path.
func (w *treeWalk) handleError(path string, err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ENOTDIR), errors.Is(err, unix.ELOOP), errors.Is(err, unix.ESTALE):
		return nil // removed or replaced since it was listed
	case errors.Is(err, fs.ErrPermission):
		w.Skipped++
		return nil
	}
	return &fs.PathError{Op: "measure", Path: path, Err: err}
}
