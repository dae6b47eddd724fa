package sink

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
)

// maxRemakes is how often a write makes its directory again, when deletions keep removing it.
const maxRemakes = 100

// Dir returns the sink in a directory, which is made at the first write.
func Dir(path string) Sink {
	path = filepath.Clean(path)
	return front{&directory{path: path}, strings.TrimSuffix(path, "/") + "/"}
}

// directory keeps each object as a file. It holds nothing open between operations, so it needs no closing.
type directory struct {
	path string
	// making keeps a write from relying on a directory that another has made but not yet synced.
	making sync.Mutex
}

// root opens the directory. If that has yet to be made, the error is ErrNotFound.
func (d *directory) root() (*os.Root, error) {
	root, err := os.OpenRoot(d.path + "/.") // see openFolder for the dot
	if !errors.Is(err, fs.ErrNotExist) {
		return root, err
	}
	// A symlink to a disk that is not mounted must not pass for an empty sink.
	for name := d.path; name != filepath.Dir(name); name = filepath.Dir(name) {
		if target, err := os.Readlink(name); err == nil {
			if _, err := os.Stat(name); err != nil {
				return nil, fmt.Errorf("%s leads to %s, which is not there; mount or make it", name, target)
			}
		}
	}
	return nil, ErrNotFound
}

func (d *directory) operation(kind operationKind, keys ...string) *operation {
	return &operation{dir: d.path, kind: kind, keys: keys}
}

// openFile opens an object that has at least offset bytes.
func (d *directory) openFile(key string, offset int64) (*os.File, error) {
	root, err := d.root()
	if err != nil {
		return nil, err
	}
	defer root.Close()
	file, size, err := openObject(root, key)
	if err != nil {
		return nil, err
	}
	if offset > size {
		file.Close()
		return nil, errShort
	}
	return file, nil
}

func (d *directory) load(ctx context.Context, key string) ([]byte, Version, error) {
	data, err := run(ctx, d.operation(reading, key), func(context.Context) ([]byte, error) {
		root, err := d.root()
		if err != nil {
			return nil, err
		}
		defer root.Close()
		return loadObject(root, key)
	})
	if err != nil {
		return nil, "", err
	}
	return data, versionOf(data), nil
}

func (d *directory) put(ctx context.Context, key string, body *io.SectionReader) error {
	return d.write(ctx, key, body, func(context.Context, folder) error { return nil })
}

func (d *directory) swap(ctx context.Context, key string, expected Version, data []byte) (Version, error) {
	err := d.write(ctx, key, io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data))), func(ctx context.Context, f folder) error {
		var found Version
		present, err := loadObject(f.Root, path.Base(key))
		if err == nil {
			found = versionOf(present)
		} else if !errors.Is(err, ErrNotFound) {
			return err
		}
		if found != expected {
			return ErrConflict
		}
		_, err = f.entries(ctx) // to clear away old temporaries, since nothing may ever list this folder
		return err
	})
	if err != nil {
		return "", err
	}
	return versionOf(data), nil
}

// precondition decides, with the folder locked, whether a write may go ahead.
type precondition func(context.Context, folder) error

// write puts body in place if allow agrees.
func (d *directory) write(ctx context.Context, key string, body *io.SectionReader, allow precondition) error {
	lent := &lentBody{content: body}
	defer lent.takeBack()
	size := body.Size()
	_, err := run(ctx, d.operation(writing, key), func(ctx context.Context) (struct{}, error) {
		return struct{}{}, d.writeFile(ctx, key, lent, size, allow)
	})
	return err
}

func (d *directory) writeFile(ctx context.Context, key string, body io.Reader, size int64, allow precondition) (err error) {
	root, err := d.makeRoot()
	if err != nil {
		return err
	}
	defer root.Close()
	defer func() {
		if err != nil {
			removeEmpty(root, path.Dir(key))
		}
	}()
	for range maxRemakes {
		var staged temporary
		d.making.Lock()
		staged, err = newTemporary(root, path.Dir(key))
		d.making.Unlock()
		if err == nil {
			defer staged.close()
			return staged.commit(ctx, path.Base(key), body, size, allow)
		} else if !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	return err
}

func (d *directory) makeRoot() (*os.Root, error) {
	d.making.Lock()
	defer d.making.Unlock()
	root, err := d.root()
	if !errors.Is(err, ErrNotFound) {
		return root, err
	}
	if err := makeDirs(host{}, d.path); err != nil {
		return nil, err
	}
	return os.OpenRoot(d.path)
}

func (d *directory) list(ctx context.Context, prefix string, deep bool, yield func(Object) bool) error {
	// The stack has the next key on top, so that keys come in order, as they do from S3.
	for stack := []Object{{Key: prefix}}; len(stack) > 0; {
		next := stack[len(stack)-1]
		stack = stack[:len(stack)-1]
		if err := ctx.Err(); err != nil {
			return err
		}
		if next.Key == prefix || deep && strings.HasSuffix(next.Key, "/") {
			inside, err := run(ctx, d.operation(reading, next.Key), func(ctx context.Context) ([]Object, error) {
				return d.children(ctx, next.Key)
			})
			if err != nil {
				return err
			}
			slices.SortFunc(inside, func(a, b Object) int { return strings.Compare(b.Key, a.Key) })
			stack = append(stack, inside...)
		} else if !yield(next) {
			break
		}
	}
	return nil
}

func (d *directory) children(ctx context.Context, prefix string) ([]Object, error) {
	root, err := d.root()
	if errors.Is(err, ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer root.Close()
	var entries []fs.FileInfo
	f, err := openFolder(root, path.Clean(prefix))
	if err == nil {
		defer f.close()
		entries, err = f.entries(ctx)
	}
	if err != nil {
		return nil, unlessMissing(err)
	}
	var objects []Object
	for _, info := range entries {
		if key := prefix + info.Name(); info.IsDir() {
			objects = append(objects, Object{Key: key + "/"})
		} else if info.Mode().IsRegular() {
			version := fmt.Sprintf("%x-%x-%x", info.Size(), info.ModTime().UnixNano(), info.Sys().(*syscall.Stat_t).Ino)
			objects = append(objects, Object{key, info.Size(), info.ModTime(), Version(version)})
		}
	}
	return objects, nil
}

func (d *directory) delete(ctx context.Context, keys []string) error {
	names := map[string][]string{}
	for _, key := range keys {
		names[path.Dir(key)] = append(names[path.Dir(key)], path.Base(key))
	}
	_, err := run(ctx, d.operation(writing, slices.Clone(keys)...), func(ctx context.Context) (struct{}, error) {
		return struct{}{}, d.deleteFiles(ctx, names)
	})
	return err
}

// deleteFiles takes the names by their folders.
func (d *directory) deleteFiles(ctx context.Context, names map[string][]string) error {
	root, err := d.root()
	if errors.Is(err, ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	defer root.Close()
	for _, dir := range slices.Sorted(maps.Keys(names)) {
		f, err := openFolder(root, dir)
		if err == nil {
			err = f.remove(ctx, names[dir])
			f.close()
		}
		if unlessMissing(err) != nil {
			return fmt.Errorf("in %q: %w", dir, err)
		}
		removeEmpty(root, dir)
	}
	return nil
}

// openObject opens a regular file, and tells its size.
func openObject(root *os.Root, name string) (*os.File, int64, error) {
	refusal := errors.New("that is not a regular file, and symlinks are not followed; move it away")
	if info, err := root.Lstat(name); err == nil && !info.Mode().IsRegular() {
		return nil, 0, refusal
	}
	// It may have become a FIFO since, which must not block.
	file, err := root.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOCTTY, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, 0, ErrNotFound
	} else if err != nil {
		return nil, 0, err
	}
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		file.Close()
		return nil, 0, errors.Join(err, refusal)
	}
	return file, info.Size(), nil
}

func loadObject(root *os.Root, name string) ([]byte, error) {
	file, _, err := openObject(root, name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return readSmall(file)
}

func versionOf(data []byte) Version { return Version(fmt.Sprintf("%x", sha256.Sum256(data))) }

func unlessMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
