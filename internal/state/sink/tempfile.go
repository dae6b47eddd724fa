package sink

import (
	"context"
	"crypto/rand"
	"io"
	"os"
	"strings"
	"time"
)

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
