package state

import (
	"archive/tar"
	"fmt"
	"os"
	"slices"

	"dormouse/internal/state/tarball"
	"dormouse/internal/state/xattr"
)

// keepsOwner reports whether a path is to have the entry's owner, rather than the app's user. Unless we are
// root, that owner has to be our own user and group. As root, it has to own the state directory, or root has to,
// in which case the app may run as several users.
func (im *importer) keepsOwner(h tarball.Header) bool {
	if os.Geteuid() != 0 {
		return h.UID == os.Geteuid() && h.GID == os.Getegid()
	}
	return im.rootOwner == 0 || im.rootOwner == h.UID
}

// keepsMode reports whether a path is to have the entry's mode: we are root, the app runs as our user, or the entry is our
// user's in a dormouse export. Otherwise we cannot give the path to the app's user, and have to open it to all instead.
func (im *importer) keepsMode(h tarball.Header) bool {
	return os.Geteuid() == 0 || im.appRunsAsUs || h.Exported && h.UID == os.Geteuid()
}

// applyAttrs gives the path name the owner, mode, time and extended attributes of an entry, as far as we may set
// them, and counts it as Unprivileged if some are left out. Only a dormouse export keeps setuid bits and
// capabilities. file is that path opened, or nil for a symlink.
func (im *importer) applyAttrs(h tarball.Header, name string, file *os.File) error {
	// An export brings back a tenant's own privileged programs. No other archive may install one.
	mayBePrivileged := h.Exported && im.keepsOwner(h)
	stripped := h.Privileged() && !mayBePrivileged
	if stripped {
		h = h.WithoutPrivileges()
	}
	if file != nil && os.Geteuid() != 0 {
		info, err := file.Stat()
		if err != nil {
			return err
		}
		if !im.keepsMode(h) {
			h.Mode = tarball.ModeOf(info.Mode())
		}
		h.Mode |= ownerReadBits(h)
		// Only root may change the extended attributes of what is read-only.
		if err := file.Chmod(info.Mode() | 0o200); err != nil {
			return err
		}
	}
	if os.Geteuid() != 0 || !im.keepsOwner(h) {
		h.UID = tarball.Unchanged
	}
	// An archive that says nothing of ACLs leaves a new path the one that it inherits.
	skipped, err := h.Apply(im.files.root, name, file, h.Exported || im.hasDefaultACLs)
	if stripped || skipped > 0 {
		im.Unprivileged++
	}
	return err
}

// ownerReadBits returns the mode bits that let the owner of a path read it, without which we could take no snapshot.
func ownerReadBits(h tarball.Header) uint32 {
	if h.Type == tar.TypeDir {
		return 0o500
	}
	return 0o400
}

// applyAttrsInPlace is applyAttrs for the existing file or directory that has the entry's name. It does nothing if
// that is missing or of another kind.
func (im *importer) applyAttrsInPlace(h tarball.Header) error {
	file, err := im.files.Open(h.Name)
	if err != nil {
		return ignoreMissing(err) // the app may have removed it
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil || info.IsDir() != (h.Type == tar.TypeDir) {
		return err
	}
	if err := im.applyAttrs(h, h.Name, file); err != nil {
		return fmt.Errorf("write %q: %w", h.Name, err)
	}
	return nil
}

// applyDirAttrs gives the imported directories their attributes, innermost first, and returns the first error. It
// comes last, since filling a directory takes write access, changes its time, and passes its default ACL on.
func (im *importer) applyDirAttrs() (first error) {
	for _, h := range slices.Backward(im.dirs) {
		apply := im.applyAttrsInPlace
		if h.Name == "." && im.tenant.container == "" {
			apply = im.storeRootAccess
		}
		if err := apply(h); first == nil {
			first = err
		}
	}
	return first
}

// appliesToRoot reports whether the state directory itself is to get the attributes of the archive's top entry.
// That takes keepsMode, and either resetsAttrs, or a directory with its original attributes that was empty or
// gets an export. An archive of a few more files must not change who may use the state that is there.
func (im *importer) appliesToRoot(h tarball.Header) (bool, error) {
	if !im.keepsMode(h) {
		return false, nil
	}
	var present access
	var err error
	if im.tenant.container == "" {
		present, err = im.tenant.cacheDir.access()
	} else {
		present, err = readChangedAccess(im.tenant.stateDir())
	}
	if err != nil {
		return false, err
	}
	untouched := !present.Mode.IsDir()
	return im.resetsAttrs(h) || untouched && (im.wasEmpty || h.Exported), nil
}

// storeRootAccess stores an entry's attributes as those of the state directory, for the tenant's next container.
func (im *importer) storeRootAccess(h tarball.Header) error {
	// Attributes that cannot be set must fail the import, and not every claim after it.
	trial := im.tenant.Local.newScratchPath()
	if err := os.Mkdir(trial, 0o700); err != nil {
		return err
	}
	defer os.Remove(trial)
	if _, err := xattr.Path(trial).Add(h.Xattrs); err != nil {
		return fmt.Errorf("write the state directory: %w", err)
	}
	if os.Geteuid() != 0 {
		h.Mode |= 0o700 // a claim moves the files in and out
	}
	if err := im.tenant.editRecord(func(rec *record) { rec.ImportedRoot = true }); err != nil {
		return err
	}
	return im.tenant.cacheDir.setAccess(access{Mode: h.FileMode(), UID: h.UID, GID: h.GID, Xattrs: h.Xattrs})
}
