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

	"github.com/dustin/go-humanize/english"

	"dormouse/internal/state/sparse"
	"dormouse/internal/state/tarball"
	"dormouse/internal/state/xattr"
)

// The limits of one archive, which are those of a snapshot. The state directory itself is one more entry.
const (
	maxImported       = 1_000_000
	maxImportedXattrs = 256 << 20
)

// importer puts the entries of one archive into a tenant's state.
type importer struct {
	*intake
	overwrite bool
	// exported has the sums of the tenant's last export.
	exported ledger
	// rootOwner and wasEmpty describe the state directory before the import.
	rootOwner int
	wasEmpty  bool
	// appRunsAsUs is set if no file has to be opened to all for the app to use it.
	appRunsAsUs bool

	// dirs are the directories whose attributes are set at the end.
	dirs []tarball.Header
	// hasDefaultACLs is set once the archive has shown one, and so that it lists every path's ACL.
	hasDefaultACLs bool
	xattrBytes     int
}

// beginImport prepares an import. The caller holds the tenant's lock, and calls unpack.
func (k *Manager) beginImport(t *tenant, v *vault, overwrite bool) (*importer, error) {
	exported, err := t.home.ledger(exportedFile)
	if err != nil {
		return nil, err
	}
	root, err := os.Stat(k.dirOf(t))
	if err != nil {
		return nil, err
	}
	present, err := names(k.dirOf(t))
	if err != nil {
		return nil, err
	}
	in, err := k.beginIntake(t)
	if err != nil {
		return nil, err
	}
	in.replaceable = func(name, sum string) bool {
		return overwrite || sum == in.ledger.get(name).Sum || sum == exported.get(name).Sum
	}
	return &importer{
		intake: in, overwrite: overwrite, exported: exported,
		rootOwner: accessOf(root).UID, wasEmpty: len(present) == 0, appRunsAsUs: v.runsProcesses,
	}, nil
}

// unpack imports an archive. After a failure it still finishes what it has begun, and returns the first error.
func (im *importer) unpack(ctx context.Context, archive io.Reader) error {
	err := im.addEntries(ctx, tarball.NewReader(archive))
	if err != nil {
		err = fmt.Errorf("%w; %s in place", err, english.Plural(im.Written, "file before that is", "files before that are"))
	}
	dirsErr := im.finishDirs()
	finishErr := im.finish("an import")
	return cmp.Or(err, dirsErr, finishErr)
}

func (im *importer) addEntries(ctx context.Context, archive *tarball.Reader) error {
	for range maxImported + 2 {
		h, content, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("%w: %w", ErrBadArchive, err)
		}
		err = im.add(ctx, h, content)
		if errors.Is(err, io.ErrUnexpectedEOF) {
			return fmt.Errorf("%w: %w", ErrBadArchive, err)
		} else if err != nil {
			return err
		}
		if err := context.Cause(ctx); err != nil {
			return err
		}
	}
	return fmt.Errorf("%w: it has more than %d entries; split it", ErrBadArchive, maxImported)
}

func (im *importer) add(ctx context.Context, h tarball.Header, content sparse.Content) (err error) {
	if h.Type == tar.TypeXGlobalHeader {
		return nil
	}
	h.Name, err = im.files.clean(h.Name)
	if err != nil {
		return err
	}
	im.xattrBytes += len(h.Xattrs)
	if im.xattrBytes > maxImportedXattrs {
		return fmt.Errorf("%w: it has more than %d MiB of extended attributes; leave some out", ErrBadArchive, maxImportedXattrs>>20)
	}
	if _, ok := h.Xattrs.Get(xattr.DefaultACL); ok {
		im.hasDefaultACLs = true
	}
	// What an export gave out comes back unchanged, whatever the tenant has done since.
	im.familiar = im.exported.get(h.Name).Sum
	switch h.Type {
	case tar.TypeReg:
		return im.addFile(ctx, h, content)
	case tar.TypeLink:
		return im.addHardLink(h)
	case tar.TypeSymlink:
		return im.addSymlink(h)
	case tar.TypeDir:
		return im.addDir(h)
	default:
		im.Skipped++
		return nil
	}
}

// resets reports whether a path that the tenant has already is to get the entry's attributes.
// Only an export's are known to be meant for the app, where others are those of the operator's machine.
func (im *importer) resets(h tarball.Header) bool { return im.overwrite && h.Exported }

func (im *importer) addFile(ctx context.Context, h tarball.Header, content sparse.Content) error {
	written, sum, err := im.file(ctx, incoming{
		name: h.Name, size: content.DataSize(), content: content, mode: h.FileMode().Perm(),
		prepare: func(d *draft) error { return im.apply(h, d.name, d.file) },
	})
	if err != nil {
		return err
	}
	im.record(h.Name, written, sum)
	if written == "" && im.resets(h) {
		return im.applyInPlace(h)
	}
	return nil
}

// record notes the content that has come in under a name, unless it was written beside that.
func (im *importer) record(name, written, sum string) {
	if written == "" || written == name {
		im.ledger.set(name, entry{sum, im.ledger.get(name).Version})
	}
}

// addHardLink links to the imported file, wherever that went. Either name can be a conflict of its own.
func (im *importer) addHardLink(h tarball.Header) error {
	first, err := im.files.clean(h.Linkname)
	if err != nil {
		return err
	}
	if moved, ok := im.moved[first]; ok {
		first = moved
	}
	info, err := im.files.Stat(first)
	if err == nil && info.IsDir() {
		return fmt.Errorf("%w: %q is a hard link to the directory %q; leave it out", ErrBadArchive, h.Name, h.Linkname)
	}
	sum, err := im.sumOf(first)
	if err != nil {
		return fmt.Errorf("%w: %q is a link to %q: %w", ErrBadArchive, h.Name, h.Linkname, err)
	}
	d, err := im.files.draftLink(h.Name, first)
	if err != nil {
		return fmt.Errorf("write %q: %w", h.Name, err)
	}
	defer d.discard()
	// The file has its attributes from its first name.
	written, err := im.place(d, incoming{name: h.Name, size: info.Size(), prepare: func(*draft) error { return nil }}, sum)
	if err == nil {
		im.record(h.Name, written, sum)
	}
	return err
}

func (im *importer) addSymlink(h tarball.Header) error {
	root, name := im.files.root, h.Name
	if h.Linkname == "" || len(h.Linkname) > maxPath {
		return fmt.Errorf("%w: the target of the symlink %q must have 1 to %d bytes; leave it out", ErrBadArchive, name, maxPath)
	}
	parent, err := im.files.makeDir(path.Dir(name))
	if err != nil {
		return err
	}
	if target, err := root.Readlink(name); target == h.Linkname {
		im.Unchanged++
		return nil
	} else if !errors.Is(err, fs.ErrNotExist) {
		sum := sha256.Sum256([]byte(h.Linkname))
		name, err = im.beside(name, hexOf(sum[:]), func(other string) bool {
			target, err := root.Readlink(other)
			return target == h.Linkname || errors.Is(err, fs.ErrNotExist)
		})
		if err != nil {
			return err
		}
	}
	if err := root.Symlink(h.Linkname, name); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	im.Written++
	im.touched = true
	if err := handOver(root, name, parent); err != nil {
		return err
	}
	if err := im.apply(h, name, nil); err != nil {
		return fmt.Errorf("write %q: %w", name, err)
	}
	return nil
}

// addDir leaves one that exists as it is, unless the entry resets it.
func (im *importer) addDir(h tarball.Header) error {
	info, err := im.files.root.Lstat(h.Name)
	switch {
	case h.Name == ".":
		takes, err := im.takesRoot(h)
		if !takes {
			return err
		}
	case errors.Is(err, fs.ErrNotExist):
		if _, err := im.files.makeDir(h.Name); err != nil {
			return err
		}
	case err != nil:
		return err
	case !info.IsDir():
		return fmt.Errorf("%w: %q is a directory in the archive, but not in the tenant's state; rename one of the two", ErrBadPath, h.Name)
	case !im.resets(h):
		return nil
	}
	im.touched = true
	im.dirs = append(im.dirs, h)
	return nil
}
