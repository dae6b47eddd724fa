package sink

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"time"

	"golang.org/x/sys/unix"
)

// lockPatience bounds the wait for a folder's lock, which is never held while data is written.
const lockPatience = 30 * time.Second

// folder is an open directory of a directory sink.
type folder struct {
	*os.Root
	// self is what is locked, synced and read.
	self *os.File
}

func openFolder(root *os.Root, name string) (folder, error) {
	// By way of the dot, a FIFO of that name is an error, and not a wait.
	inner, err := root.OpenRoot(name + "/.")
	if err != nil {
		return folder{}, err
	}
	self, err := inner.Open(".")
	if err != nil {
		inner.Close()
		return folder{}, err
	}
	return folder{inner, self}, nil
}

func (f folder) close() {
	f.self.Close()
	f.Close()
}

// change runs edit with the folder locked against all processes, and makes what it did durable.
func (f folder) change(ctx context.Context, edit func() error) error {
	fd := int(f.self.Fd())
	// A blocking flock could not be cancelled.
	for began := time.Now(); ; time.Sleep(min(100*time.Microsecond+time.Since(began)/10, 50*time.Millisecond)) {
		if err := checkpoint(ctx); err != nil {
			return err
		}
		if err := unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB); err == nil {
			break
		} else if !errors.Is(err, unix.EWOULDBLOCK) {
			return fmt.Errorf("lock the directory: %w; use a filesystem that has flock", err)
		} else if time.Since(began) > lockPatience {
			return fmt.Errorf("the directory has been locked for %s; look for a stopped dormouse in lslocks", lockPatience)
		}
	}
	if err := errors.Join(edit(), unix.Flock(fd, unix.LOCK_UN)); err != nil {
		return err
	}
	return f.self.Sync()
}

// entries describes all but the temporaries, and removes those of them that a crash left.
func (f folder) entries(ctx context.Context) (entries []fs.FileInfo, err error) {
	const batchSize = 256
	for {
		batch, err := f.self.Readdir(batchSize)
		if errors.Is(err, io.EOF) {
			return entries, nil
		} else if err != nil {
			return nil, err
		}
		if err := checkpoint(ctx); err != nil {
			return nil, err
		}
		for _, info := range batch {
			if !isTemporary(info.Name()) {
				entries = append(entries, info)
			} else if time.Since(info.ModTime()) > abandonedAfter {
				_ = f.Remove(info.Name()) // the sink may be read-only
			}
		}
	}
}

// remove passes over what is not a regular file, since that is no object.
func (f folder) remove(ctx context.Context, names []string) error {
	return f.change(ctx, func() error {
		for _, name := range names {
			info, err := f.Lstat(name)
			if err := checkpoint(ctx); err != nil {
				return err
			}
			if err == nil && info.Mode().IsRegular() {
				err = f.Remove(name)
			}
			if unlessMissing(err) != nil {
				return err
			}
		}
		return nil
	})
}

// removeEmpty removes a directory and those above it, as far as they are empty.
func removeEmpty(root *os.Root, dir string) {
	for ; dir != "."; dir = path.Dir(dir) {
		parent, err := openFolder(root, path.Dir(dir))
		if err == nil {
			// Remove would also take an object that has since been given this name.
			err = unix.Unlinkat(int(parent.self.Fd()), path.Base(dir), unix.AT_REMOVEDIR)
			parent.close()
		}
		if unlessMissing(err) != nil {
			return
		}
	}
}

// tree is where directories can be made: an [os.Root], or the host.
type tree interface {
	Mkdir(name string, mode fs.FileMode) error
	Open(name string) (*os.File, error)
}

type host struct{}

func (host) Mkdir(name string, mode fs.FileMode) error { return os.Mkdir(name, mode) }
func (host) Open(name string) (*os.File, error)        { return os.Open(name) }

// makeDirs is MkdirAll, but what it makes outlasts a power cut.
func makeDirs(t tree, name string) error {
	above := path.Dir(name)
	err := t.Mkdir(name, 0o700)
	if errors.Is(err, fs.ErrNotExist) && above != name {
		if err = makeDirs(t, above); err == nil {
			err = t.Mkdir(name, 0o700)
		}
	}
	if errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	parent, err := t.Open(above)
	if err != nil {
		return err
	}
	defer parent.Close()
	return parent.Sync()
}
