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
	// temporaryPrefix begins the name of what is not yet, or never will be, an object.
	temporaryPrefix = ".dormouse-sink-"
	// abandonedAfter is how long a temporary lies untouched before its writer counts as dead.
	abandonedAfter = time.Hour
	// stride is how many bytes are written between two looks at the context.
	stride = 64 << 10
	// syncStride is how many bytes are written between two syncs, so that none takes long enough to count as stalled.
	syncStride = 8 << 20
)

func temporaryName() string        { return temporaryPrefix + rand.Text() }
func isTemporary(name string) bool { return strings.HasPrefix(name, temporaryPrefix) }

// temporary is a file on its way to becoming an object. While it is there its
// folder is not empty, so no deletion can remove the folder, and with it the lock.
type temporary struct {
	folder folder
	name   string
	file   *os.File
}

func newTemporary(root *os.Root, dir string) (t temporary, err error) {
	if err := makeDirs(root, dir); err != nil {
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

func (t temporary) commit(ctx context.Context, name string, body io.Reader, size int64, allow precondition) error {
	if err := t.fill(ctx, body, size); err != nil {
		return err
	}
	return t.folder.change(ctx, func() error {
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

// fill writes the content, and makes it durable.
func (t temporary) fill(ctx context.Context, body io.Reader, size int64) error {
	buffer := make([]byte, min(size, stride))
	for written := int64(0); written < size; written += stride {
		if written > 0 && written%syncStride == 0 {
			if err := t.file.Sync(); err != nil {
				return err
			}
		}
		if err := checkpoint(ctx); err != nil {
			return err
		}
		block := buffer[:min(size-written, stride)]
		if _, err := io.ReadFull(body, block); err != nil {
			return err
		}
		if _, err := t.file.Write(block); err != nil {
			return err
		}
	}
	return t.file.Sync()
}

func (t temporary) close() {
	t.file.Close()
	_ = t.folder.Remove(t.name) // it is gone unless something failed
	t.folder.close()
}
