package state

import (
	"archive/tar"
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

// These are the limits of one archive, which equal those of a snapshot. The state directory itself is one more entry.
const (
	maxImported       = 1_000_000
	maxImportedXattrs = 256 << 20
)

// importer merges the entries of one archive into a tenant's state.
type importer struct {
	*merger
	// rootOwner and wasEmpty describe the state directory before the import.
	rootOwner int
	wasEmpty  bool
	// appRunsAsUs is set if the app runs as our own user, so that no file has to be opened to all users.
	appRunsAsUs bool

	// dirs are the directories whose attributes are set at the end.
	dirs []tarball.Header
	// hasDefaultACLs is set once the archive has had a default ACL, which shows that it lists every path's ACL.
	hasDefaultACLs bool
	xattrBytes     int
}

// newImporter opens the tenant's state for an import. The caller holds the tenant's file lock, and calls unpack.
func newImporter(t *tenant, overwrite, appRunsAsUs bool) (*importer, error) {
	exported, err := readJSON[mergeBases](t.cacheDir.path(exportedFile))
	if err != nil {
		return nil, err
	}
	root, err := os.Stat(t.stateDir())
	if err != nil {
		return nil, err
	}
	present, err := dirNames(t.stateDir())
	if err != nil {
		return nil, err
	}
	m, err := newMerger(t)
	if err != nil {
		return nil, err
	}
	m.overwrite, m.exported = overwrite, exported
	return &importer{merger: m, rootOwner: accessOf(root).UID, wasEmpty: len(present) == 0, appRunsAsUs: appRunsAsUs}, nil
}

// unpack imports an archive. After a failure it still sets the directories' attributes and flushes the files that
// it has written, and returns the first error.
func (im *importer) unpack(ctx context.Context, archive io.Reader) error {
	err := im.addEntries(ctx, tarball.NewReader(archive))
	if err != nil {
		err = fmt.Errorf("%w; %s in place", err, english.Plural(im.Written, "file before that is", "files before that are"))
	}
	if dirsErr := im.applyDirAttrs(); err == nil {
		err = dirsErr
	}
	if finishErr := im.finish("an import"); err == nil {
		err = finishErr
	}
	return err
}

// addEntries imports the entries of an archive in order. It stops at the first that fails, when ctx ends, or
// after more than maxImported.
func (im *importer) addEntries(ctx context.Context, archive *tarball.Reader) error {
	for range maxImported + 2 {
		h, content, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("%w: %w", ErrBadArchive, err)
		}
		err = im.addEntry(ctx, h, content)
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

// addEntry checks one entry against the limits, and imports it according
// to its type. It skips devices, FIFOs and sockets.
func (im *importer) addEntry(ctx context.Context, h tarball.Header, content sparse.Content) (err error) {
	if h.Type == tar.TypeXGlobalHeader {
		return nil
	}
	h.Name, err = im.files.cleanPath(h.Name)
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

// resetsAttrs reports whether a path that the tenant has already is to get the entry's attributes. That takes
// overwrite and an archive that is our own export, since any other has the attributes of the operator's machine.
func (im *importer) resetsAttrs(h tarball.Header) bool { return im.overwrite && h.Exported }

// addFile merges a regular file into the state, with the entry's attributes, and records its merge base. A file
// that brings nothing new keeps its attributes, unless resetsAttrs says otherwise.
func (im *importer) addFile(ctx context.Context, h tarball.Header, content sparse.Content) error {
	written, sum, err := im.mergeFile(ctx, incomingFile{
		name: h.Name, size: content.DataSize(), content: content, mode: h.FileMode().Perm(),
		setAttrs: func(tmp *tempFile) error { return im.applyAttrs(h, tmp.name, tmp.file) },
	})
	if err != nil {
		return err
	}
	im.updateBase(h.Name, written, sum)
	if written == "" && im.resetsAttrs(h) {
		return im.applyAttrsInPlace(h)
	}
	return nil
}

// updateBase records sum as the merge base of the file name, unless the
// content was written under another name because of a conflict.
func (im *importer) updateBase(name, written, sum string) {
	if written == "" || written == name {
		im.bases.set(name, mergeBase{sum, im.bases.get(name).Version})
	}
}

// addHardLink links to a file of the same archive, under whichever name
// that was written. Either name can be in a conflict of its own.
func (im *importer) addHardLink(h tarball.Header) error {
	first, err := im.files.cleanPath(h.Linkname)
	if err != nil {
		return err
	}
	if renamed, ok := im.conflictNames[first]; ok {
		first = renamed
	}
	info, err := im.files.Stat(first)
	if err == nil && info.IsDir() {
		return fmt.Errorf("%w: %q is a hard link to the directory %q; leave it out", ErrBadArchive, h.Name, h.Linkname)
	}
	sum, err := im.checksum(first)
	if err != nil {
		return fmt.Errorf("%w: %q is a link to %q: %w", ErrBadArchive, h.Name, h.Linkname, err)
	}
	tmp, err := im.files.createTempLink(h.Name, first)
	if err != nil {
		return fmt.Errorf("write %q: %w", h.Name, err)
	}
	defer tmp.discard()
	// The file has its attributes from its first name.
	written, err := im.mergeTemp(tmp, incomingFile{name: h.Name, size: info.Size(), setAttrs: func(*tempFile) error { return nil }}, sum)
	if err == nil {
		im.updateBase(h.Name, written, sum)
	}
	return err
}

// addSymlink creates a symlink, unless the same one exists. If something
// else has its name, the link gets a conflict name.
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
		name, err = im.pickConflictName(name, formatSum(sha256.Sum256([]byte(h.Linkname))), func(other string) bool {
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
	im.dirty = true
	if err := makeUsableByApp(root, name, parent); err != nil {
		return err
	}
	if err := im.applyAttrs(h, name, nil); err != nil {
		return fmt.Errorf("write %q: %w", name, err)
	}
	return nil
}

// addDir creates a directory, and notes that it is to get the entry's attributes at the end. A directory that
// exists keeps its attributes, unless resetsAttrs says otherwise.
func (im *importer) addDir(h tarball.Header) error {
	info, err := im.files.root.Lstat(h.Name)
	switch {
	case h.Name == ".":
		applies, err := im.appliesToRoot(h)
		if !applies {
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
	case !im.resetsAttrs(h):
		return nil
	}
	im.dirty = true
	im.dirs = append(im.dirs, h)
	return nil
}
