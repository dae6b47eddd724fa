package sink

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"dormouse/internal/durable"
)

// folderLockTimeout limits the wait for a folder's lock, which is never held while data is written.
const folderLockTimeout = 30 * time.Second

// folder is an open directory of a directory sink.
type folder struct {
	*os.Root
	// file is the same directory as a file, for locking, syncing and listing.
	file *os.File
}

// openFolder opens a directory below root. The caller closes it.
func openFolder(root *os.Root, name string) (folder, error) {
	// With the final dot, a FIFO of that name gives an error instead of blocking.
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
	f.file.Close()
	f.Close()
}

// editAndSync runs edit with the folder locked against all processes, and then syncs the folder to make
// the edit durable.
func (f folder) editAndSync(ctx context.Context, edit func() error) error {
	fd := int(f.file.Fd())
	// A blocking flock could not be cancelled.
	for began := time.Now(); ; time.Sleep(min(100*time.Microsecond+time.Since(began)/10, 50*time.Millisecond)) {
		if err := checkpoint(ctx); err != nil {
			return err
		}
		if err := unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB); err == nil {
			break
		} else if !errors.Is(err, unix.EWOULDBLOCK) {
			return withAdvice(fmt.Errorf("lock the directory: %w", err), "use a filesystem that has flock")
		} else if time.Since(began) > folderLockTimeout {
			return withAdvice(fmt.Errorf("the directory has been locked for %s", folderLockTimeout), "look for a stopped dormouse in lslocks")
		}
	}
	if err := errors.Join(edit(), unix.Flock(fd, unix.LOCK_UN)); err != nil {
		return err
	}
	return f.file.Sync()
}

// listAndRemoveAbandoned lists the folder without its temporary files. It removes temporary files that are older than
// abandonedAfter, since a crash has left them.
func (f folder) listAndRemoveAbandoned(ctx context.Context) (entries []fs.FileInfo, err error) {
	const batchSize = 256
	for {
		batch, err := f.file.Readdir(batchSize)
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

// removeObjects durably removes the named files, with the folder locked. It skips names that are missing
// or are not regular files, since those are not objects.
func (f folder) removeObjects(ctx context.Context, names []string) error {
	return f.editAndSync(ctx, func() error {
		for _, name := range names {
			info, err := f.Lstat(name)
			if err := checkpoint(ctx); err != nil {
				return err
			}
			if err == nil && info.Mode().IsRegular() {
				err = f.Remove(name)
			}
			if ignoreNotExist(err) != nil {
				return err
			}
		}
		return nil
	})
}

// removeEmptyDirs removes dir and then its parents below root, and stops at the first that is not empty.
func removeEmptyDirs(root *os.Root, dir string) {
	for ; dir != "."; dir = path.Dir(dir) {
		parent, err := openFolder(root, path.Dir(dir))
		if err == nil {
			// os.Root.Remove would also delete an object that has since been given this name.
			err = unix.Unlinkat(int(parent.file.Fd()), path.Base(dir), unix.AT_REMOVEDIR)
			parent.close()
		}
		if ignoreNotExist(err) != nil {
			return
		}
	}
}

// mkdirAllSynced is like [os.MkdirAll], but syncs the parent of each new directory, so that it survives a
// power cut. mkdir and open are those of package os, or those of an [os.Root].
func mkdirAllSynced(name string, mkdir func(string, fs.FileMode) error, open func(string) (*os.File, error)) error {
	above := path.Dir(name)
	err := mkdir(name, 0o700)
	if errors.Is(err, fs.ErrNotExist) && above != name {
		if err = mkdirAllSynced(above, mkdir, open); err == nil {
			err = mkdir(name, 0o700)
		}
	}
	if errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	parent, err := open(above)
	if err != nil {
		return err
	}
	return durable.SyncAndClose(parent)
}

const (
	// temporaryPrefix begins the names of temporary files and of a probe's objects. No key may have it.
	temporaryPrefix = ".dormouse-sink-"
	// abandonedAfter is how long a temporary file must be unmodified before its writer is presumed dead.
	abandonedAfter = time.Hour
	// writeBlockSize is how many bytes are written between two checks of the context.
	writeBlockSize = 64 << 10
	// syncEvery is how many bytes are written between two syncs, so that none takes long enough to count as stalled.
	syncEvery = 8 << 20
)

func temporaryName() string        { return temporaryPrefix + rand.Text() }
func isTemporary(name string) bool { return strings.HasPrefix(name, temporaryPrefix) }

// tempFile is a temporary file that becomes an object when it is committed. While it exists its folder is
// not empty, so no deletion can remove the folder, and with it the folder's lock.
type tempFile struct {
	folder folder
	name   string
	file   *os.File
}

// newTempFile creates an empty temporary file in dir, and makes dir first if needed. The caller closes it.
func newTempFile(root *os.Root, dir string) (t tempFile, err error) {
	if err := mkdirAllSynced(dir, root.Mkdir, root.Open); err != nil {
		return t, err
	}
	if t.folder, err = openFolder(root, dir); err != nil {
		return t, err
	}
	t.name = temporaryName()
	if t.file, err = t.folder.OpenFile(t.name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600); err != nil {
		t.folder.close()
	}
	return t, err
}

// commit writes and syncs body. Then, with the folder locked, it renames the file to name unless allow
// returns an error.
func (t tempFile) commit(ctx context.Context, name string, body io.Reader, size int64, allow precondition) error {
	if err := t.writeContent(ctx, body, size); err != nil {
		return err
	}
	return t.folder.editAndSync(ctx, func() error {
		if err := allow(ctx, t.folder); err != nil {
			return err
		}
		// A write that is abandoned before this point never takes effect. One that is
		// abandoned later holds the folder's lock, so no other write can overtake it.
		if err := checkpoint(ctx); err != nil {
			return err
		}
		return t.folder.Rename(t.name, name)
	})
}

// writeContent copies size bytes from body to the file, and syncs it.
func (t tempFile) writeContent(ctx context.Context, body io.Reader, size int64) error {
	buffer := make([]byte, min(size, writeBlockSize))
	for written := int64(0); written < size; written += writeBlockSize {
		if written > 0 && written%syncEvery == 0 {
			if err := t.file.Sync(); err != nil {
				return err
			}
		}
		if err := checkpoint(ctx); err != nil {
			return err
		}
		block := buffer[:min(size-written, writeBlockSize)]
		if _, err := io.ReadFull(body, block); err != nil {
			return err
		}
		if _, err := t.file.Write(block); err != nil {
			return err
		}
	}
	return t.file.Sync()
}

// close closes the file and its folder, and removes the file unless it has been committed.
func (t tempFile) close() {
	t.file.Close()
	_ = t.folder.Remove(t.name) // it is gone unless something failed
	t.folder.close()
}
