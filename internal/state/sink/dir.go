package sink

import (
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

// maxMkdirAttempts limits how often a write makes its folder, when concurrent deletions keep removing it.
const maxMkdirAttempts = 100

// Dir returns a sink that stores objects in a directory. The directory is made at the first write.
func Dir(path string) Sink {
	path = filepath.Clean(path)
	return checkedSink{&directory{path: path}, strings.TrimSuffix(path, "/") + "/"}
}

// directory is the backend that stores each object as a file. It keeps nothing open between operations, so
// it needs no closing.
type directory struct {
	path string
	// mkdirMu keeps a write from relying on a directory that another write has made but not yet synced.
	mkdirMu sync.Mutex
}

// openRoot opens the sink's directory. If that has not been made yet, the error is ErrNotFound, unless a dangling
// symlink is in its path.
func (d *directory) openRoot() (*os.Root, error) {
	root, err := os.OpenRoot(d.path + "/.") // see openFolder for the dot
	if !errors.Is(err, fs.ErrNotExist) {
		return root, err
	}
	// A symlink to a disk that is not mounted must not be mistaken for an empty sink.
	for name := d.path; name != filepath.Dir(name); name = filepath.Dir(name) {
		if target, err := os.Readlink(name); err == nil {
			if _, err := os.Stat(name); err != nil {
				return nil, withAdvice(fmt.Errorf("%s leads to %s, which is not there", name, target), "mount or make it")
			}
		}
	}
	return nil, ErrNotFound
}

func (d *directory) newOperation(kind operationKind, keys ...string) *operation {
	return &operation{dir: d.path, kind: kind, keys: keys}
}

// openFile opens an object's file, without seeking. It returns errObjectTooShort if the file has fewer than offset bytes.
func (d *directory) openFile(key string, offset int64) (*os.File, error) {
	root, err := d.openRoot()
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
		return nil, errObjectTooShort
	}
	return file, nil
}

// load returns the content of a small object, with its SHA-256 as the version.
func (d *directory) load(ctx context.Context, key string) ([]byte, Version, error) {
	data, err := runOperation(ctx, d.newOperation(reading, key), func(context.Context) ([]byte, error) {
		root, err := d.openRoot()
		if err != nil {
			return nil, err
		}
		defer root.Close()
		return loadObject(root, key)
	})
	if err != nil {
		return nil, "", err
	}
	return data, contentVersion(data), nil
}

func (d *directory) put(ctx context.Context, key string, body *io.SectionReader) error {
	return d.write(ctx, key, body, func(context.Context, folder) error { return nil })
}

// swap writes data to key if the object's present version is the expected one, and otherwise returns ErrConflict. Before
// it writes, it removes the temporary files that a crash has left in the folder.
func (d *directory) swap(ctx context.Context, key string, expected Version, data []byte) (Version, error) {
	err := d.write(ctx, key, sectionOf(data), func(ctx context.Context, f folder) error {
		var found Version
		present, err := loadObject(f.Root, path.Base(key))
		if err == nil {
			found = contentVersion(present)
		} else if !errors.Is(err, ErrNotFound) {
			return err
		}
		if found != expected {
			return ErrConflict
		}
		_, err = f.listAndRemoveAbandoned(ctx) // removes abandoned temporary files, since this folder may never be listed
		return err
	})
	if err != nil {
		return "", err
	}
	return contentVersion(data), nil
}

// precondition decides, with the folder locked, whether a write may go ahead.
type precondition func(context.Context, folder) error

// write atomically stores body under key, unless allow returns an error. It runs writeFile as an operation
// that can be abandoned, and body is not read after it returns.
func (d *directory) write(ctx context.Context, key string, body *io.SectionReader, allow precondition) error {
	revocable := &revocableReader{content: body}
	defer revocable.revoke()
	_, err := runOperation(ctx, d.newOperation(writing, key), func(ctx context.Context) (struct{}, error) {
		return struct{}{}, d.writeFile(ctx, key, revocable, body.Size(), allow)
	})
	return err
}

// writeFile writes body to a temporary file in key's folder, making the folder if needed, and renames it
// to key unless allow returns an error. After a failure it removes the folders that are left empty.
func (d *directory) writeFile(ctx context.Context, key string, body io.Reader, size int64, allow precondition) (err error) {
	root, err := d.openOrMakeRoot()
	if err != nil {
		return err
	}
	defer root.Close()
	defer func() {
		if err != nil {
			removeEmptyDirs(root, path.Dir(key))
		}
	}()
	for range maxMkdirAttempts {
		var staged tempFile
		d.mkdirMu.Lock()
		staged, err = newTempFile(root, path.Dir(key))
		d.mkdirMu.Unlock()
		if err == nil {
			defer staged.close()
			return staged.commit(ctx, path.Base(key), body, size, allow)
		} else if !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	return err
}

// openOrMakeRoot opens the sink's directory, and first makes it if it does not exist.
func (d *directory) openOrMakeRoot() (*os.Root, error) {
	d.mkdirMu.Lock()
	defer d.mkdirMu.Unlock()
	root, err := d.openRoot()
	if !errors.Is(err, ErrNotFound) {
		return root, err
	}
	if err := mkdirAllSynced(d.path, os.Mkdir, os.Open); err != nil {
		return nil, err
	}
	return os.OpenRoot(d.path)
}

// list yields the objects below prefix in the order of their keys. Unless deep is set, it yields folders
// instead of descending into them.
func (d *directory) list(ctx context.Context, prefix string, deep bool, yield func(Object) bool) error {
	// The stack has the next key on top, so that keys come in order, as they do from S3.
	for stack := []Object{{Key: prefix}}; len(stack) > 0; {
		next := stack[len(stack)-1]
		stack = stack[:len(stack)-1]
		if err := ctx.Err(); err != nil {
			return err
		}
		if next.Key == prefix || deep && strings.HasSuffix(next.Key, "/") {
			inside, err := runOperation(ctx, d.newOperation(reading, next.Key), func(ctx context.Context) ([]Object, error) {
				return d.listFolder(ctx, next.Key)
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

// listFolder returns the objects and folders directly in the folder prefix, unsorted. A missing folder is
// empty. It removes the temporary files that a crash has left there.
func (d *directory) listFolder(ctx context.Context, prefix string) ([]Object, error) {
	root, err := d.openRoot()
	if err != nil {
		return nil, ignoreNotExist(err)
	}
	defer root.Close()
	var entries []fs.FileInfo
	f, err := openFolder(root, path.Clean(prefix))
	if err == nil {
		defer f.close()
		entries, err = f.listAndRemoveAbandoned(ctx)
	}
	if err != nil {
		return nil, ignoreNotExist(err)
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

// delete removes the objects' files, and the folders that this leaves empty. It ignores missing objects.
func (d *directory) delete(ctx context.Context, keys []string) error {
	names := map[string][]string{}
	for _, key := range keys {
		names[path.Dir(key)] = append(names[path.Dir(key)], path.Base(key))
	}
	_, err := runOperation(ctx, d.newOperation(writing, slices.Clone(keys)...), func(ctx context.Context) (struct{}, error) {
		return struct{}{}, d.deleteFiles(ctx, names)
	})
	return err
}

// deleteFiles removes objects, and then the folders that this leaves empty. names maps each folder to the
// file names in it.
func (d *directory) deleteFiles(ctx context.Context, names map[string][]string) error {
	root, err := d.openRoot()
	if err != nil {
		return ignoreNotExist(err)
	}
	defer root.Close()
	for _, dir := range slices.Sorted(maps.Keys(names)) {
		f, err := openFolder(root, dir)
		if err == nil {
			err = f.removeObjects(ctx, names[dir])
			f.close()
		}
		if ignoreNotExist(err) != nil {
			return fmt.Errorf("in %q: %w", dir, err)
		}
		removeEmptyDirs(root, dir)
	}
	return nil
}

// openObject opens a regular file for reading, and returns it with its size. It refuses any other type of
// file, and returns ErrNotFound for a missing one.
func openObject(root *os.Root, name string) (*os.File, int64, error) {
	errNotRegular := withAdvice(errors.New("that is not a regular file, and symlinks are not followed"), "move it away")
	if info, err := root.Lstat(name); err == nil && !info.Mode().IsRegular() {
		return nil, 0, errNotRegular
	}
	// The file may have been replaced by a FIFO since the check, and opening that must not block.
	file, err := root.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOCTTY, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, 0, ErrNotFound
	} else if err != nil {
		return nil, 0, err
	}
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		file.Close()
		return nil, 0, errors.Join(err, errNotRegular)
	}
	return file, info.Size(), nil
}

// loadObject returns the whole content of an object, and fails if that has more than maxSmallObject bytes.
func loadObject(root *os.Root, name string) ([]byte, error) {
	file, _, err := openObject(root, name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return readSmallObject(file)
}

// contentVersion returns the version that a directory's Load and Swap use: the SHA-256 of the content.
func contentVersion(data []byte) Version { return Version(fmt.Sprintf("%x", sha256.Sum256(data))) }

// ignoreNotExist returns err, unless it means that a file or the sink's directory is missing.
func ignoreNotExist(err error) error {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, ErrNotFound) {
		return nil
	}
	return err
}
