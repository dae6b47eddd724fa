package state

import (
	"archive/tar"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	"github.com/dustin/go-humanize/english"

	"dormouse/internal/state/cache"
	"dormouse/internal/store"
)

// maxImported bounds the entries of one archive.
const maxImported = 1_000_000

// Import puts the files of a tar stream into a tenant's state, wherever that
// is. A file that the tenant has changed too is written over only with overwrite.
func (k *Keeper) Import(ctx context.Context, key store.Key, archive io.Reader, overwrite bool) (receipt Receipt, err error) {
	v, err := k.vaultOf(key)
	if err != nil {
		return receipt, err
	}
	err = k.urgently(ctx, key, func(t *tenant) error {
		if err := t.unsettled(); err != nil {
			return err
		}
		if t.container == "" {
			if err := k.openHome(ctx, t, v); err != nil {
				return err
			}
		}
		defer k.SyncSoon(key, OnImport)
		exported, err := t.home.ledger(exportedFile)
		if err != nil {
			return err
		}
		in, err := k.beginIntake(t)
		if err != nil {
			return err
		}
		in.replaceable = func(name, sum string) bool {
			return overwrite || sum == in.ledger.get(name).Sum || sum == exported.get(name).Sum
		}
		err = cmp.Or(in.unpack(ctx, tar.NewReader(archive), exported), in.finish("an import"))
		receipt = in.Receipt
		return err
	})
	return receipt, k.Cache.Explain(err, cache.PrepareStep)
}

// openHome readies a tenant's home to be written to.
func (k *Keeper) openHome(ctx context.Context, t *tenant, v *vault) error {
	if err := k.fetch(ctx, t, v); err != nil {
		return err
	}
	if v.OnClaim && !t.home.hasState() {
		plain, err := v.listPlain(ctx, t.key.Tenant)
		if err = cmp.Or(err, k.expectPlain(t, plain)); err != nil {
			return err
		}
	}
	if err := k.amend(t, func(rec *record) { rec.Unowned = true }); err != nil {
		return err
	}
	defer k.Cache.Changed(t.key)
	defer k.locked(func() {
		k.request(t, OnImport) // first, or the snapshot would be put down to a release
		k.markPending(t)
	})
	if err := t.home.remove(syncedFile); err != nil {
		return err
	}
	return os.MkdirAll(t.home.state(), 0o700)
}

func (in *intake) unpack(ctx context.Context, archive *tar.Reader, exported ledger) error {
	for range maxImported + 1 {
		h, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("%w: %w; %s in place", ErrBadArchive, err, english.Plural(in.Written, "file before that is", "files before that are"))
		}
		if h.Name, err = in.files.clean(h.Name); err == nil {
			// What an export gave out comes back unchanged, whatever the tenant has done since.
			in.familiar = exported.get(h.Name).Sum
			err = in.entry(h, archive)
		}
		if errors.Is(err, io.ErrUnexpectedEOF) {
			err = fmt.Errorf("%w: %w", ErrBadArchive, err)
		}
		if err := cmp.Or(err, context.Cause(ctx)); err != nil {
			return fmt.Errorf("%w; %s in place", err, english.Plural(in.Written, "file before that is", "files before that are"))
		}
	}
	return fmt.Errorf("%w: it has more than %d entries; split it", ErrBadArchive, maxImported)
}

func (in *intake) entry(h *tar.Header, content io.Reader) (err error) {
	var written string
	switch h.Typeflag {
	case tar.TypeReg, tar.TypeGNUSparse:
		written, err = in.regular(h, content)
	case tar.TypeLink:
		written, err = in.hardLink(h)
	case tar.TypeSymlink:
		written, err = in.symlink(h)
	case tar.TypeDir:
		written, err = in.directory(h)
	case tar.TypeXGlobalHeader:
	default:
		in.Skipped++
	}
	if err != nil || written == "" || os.Geteuid() != 0 {
		return err
	}
	// Where no one user has the volume, the app may run as several, and the archive knows best.
	if top, err := in.files.root.Lstat("."); err != nil || accessOf(top).UID != 0 {
		return err
	}
	return in.files.root.Lchown(written, h.Uid, h.Gid)
}

func (in *intake) regular(h *tar.Header, content io.Reader) (string, error) {
	written, sum, err := in.file(incoming{h.Name, h.Size, content, h.FileInfo().Mode().Perm(), h.ModTime})
	if err == nil && (written == "" || written == h.Name) {
		in.ledger.set(h.Name, entry{sum, in.ledger.get(h.Name).Version})
	}
	return written, err
}

// hardLink makes a copy, so that either name can be a conflict of its own.
func (in *intake) hardLink(h *tar.Header) (string, error) {
	first, err := in.files.clean(h.Linkname)
	if err != nil {
		return "", err
	}
	if moved, ok := in.moved[first]; ok {
		first = moved
	}
	file, err := in.files.Open(first)
	if err != nil {
		return "", fmt.Errorf("%w: %q is a link to %q: %w", ErrBadArchive, h.Name, h.Linkname, err)
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return "", err
	} else if info.IsDir() {
		return "", fmt.Errorf("%w: %q is a hard link to the directory %q; leave it out", ErrBadArchive, h.Name, h.Linkname)
	}
	h.Size = info.Size()
	return in.regular(h, io.LimitReader(file, h.Size))
}

func (in *intake) symlink(h *tar.Header) (string, error) {
	root, name := in.files.root, h.Name
	if h.Linkname == "" || len(h.Linkname) > maxPath {
		return "", fmt.Errorf("%w: the target of the symlink %q must have 1 to %d bytes; leave it out", ErrBadArchive, name, maxPath)
	}
	parent, err := in.files.makeDir(path.Dir(name))
	if err != nil {
		return "", err
	}
	if target, err := root.Readlink(name); target == h.Linkname {
		in.Unchanged++
		return "", nil
	} else if !errors.Is(err, fs.ErrNotExist) {
		sum := sha256.Sum256([]byte(h.Linkname))
		name, err = in.beside(name, hexOf(sum[:]), func(other string) bool {
			target, err := root.Readlink(other)
			return target == h.Linkname || errors.Is(err, fs.ErrNotExist)
		})
		if err != nil {
			return "", err
		}
	}
	if err := root.Symlink(h.Linkname, name); err != nil && !errors.Is(err, fs.ErrExist) {
		return "", err
	}
	in.Written++
	in.touched = true
	return name, handOver(root, name, parent)
}

// directory leaves one that exists as it is.
func (in *intake) directory(h *tar.Header) (string, error) {
	if info, err := in.files.root.Lstat(h.Name); err == nil && !info.IsDir() {
		return "", fmt.Errorf("%w: %q is a directory in the archive, but not in the tenant's state; rename one of the two", ErrBadPath, h.Name)
	} else if !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	if _, err := in.files.makeDir(h.Name); err != nil || os.Geteuid() != 0 {
		return "", err
	}
	in.touched = true
	return h.Name, in.files.root.Chmod(h.Name, h.FileInfo().Mode().Perm())
}

// handOverImports gives files that came in at home to the app's user, now that it is known. The app is not running.
func (k *Keeper) handOverImports(t *tenant) error {
	rec, err := t.home.record()
	if err != nil || !rec.Unowned {
		return err
	}
	dir := k.dirOf(t)
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	top, err := root.Lstat(".")
	if err == nil && os.Geteuid() == 0 && accessOf(top).UID != 0 {
		// Not fs.WalkDir, which refuses names that are not UTF-8.
		err = filepath.WalkDir(dir, func(name string, _ fs.DirEntry, err error) error {
			if err != nil {
				return err
			}
			return handOver(root, "."+name[len(dir):], top)
		})
	}
	if err != nil {
		return err
	}
	return k.amend(t, func(rec *record) { rec.Unowned = false })
}
