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
	stride = 4 << 20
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

func (t temporary) commit(ctx context.Context, name string, body *io.SectionReader, allow func(folder) error) error {
	for left := body.Size(); left > 0; left -= stride {
		if err := ctx.Err(); err != nil {
			return err
		}
		if _, err := io.CopyN(t.file, body, min(left, stride)); err != nil {
			return err
		}
	}
	if err := t.file.Sync(); err != nil {
		return err
	}
	return t.folder.change(ctx, func() error {
		if err := allow(t.folder); err != nil {
			return err
		}
		return t.folder.Rename(t.name, name)
	})
}

func (t temporary) close() {
	t.file.Close()
	_ = t.folder.Remove(t.name) // it is gone unless something failed
	t.folder.close()
}
