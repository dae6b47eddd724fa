package state

import (
	"archive/tar"
	"fmt"
	"os"
	"slices"

	"dormouse/internal/state/tarball"
	"dormouse/internal/state/xattr"
)

// keepsOwner reports whether a path is to have the entry's owner, rather than the app's user.
// Where root has the state directory, the app may run as several users, and the archive knows best.
func (im *importer) keepsOwner(h tarball.Header) bool {
	if os.Geteuid() != 0 {
		return h.UID == os.Geteuid() && h.GID == os.Getegid()
	}
	return im.rootOwner == 0 || im.rootOwner == h.UID
}

// keepsMode reports whether a path is to have the entry's mode. Unless we are root,
// we cannot give a path to the app's user, and have to open it to all instead.
func (im *importer) keepsMode(h tarball.Header) bool {
	return os.Geteuid() == 0 || im.appRunsAsUs || h.Exported && h.UID == os.Geteuid()
}

// apply gives a path the attributes of an entry. file is that path open, or nil for a symlink.
func (im *importer) apply(h tarball.Header, name string, file *os.File) error {
	// An export brings back a tenant's own privileged programs. Other archives do not plant any.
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
		h.Mode |= readableBySnapshots(h)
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

// readableBySnapshots returns the bits of a mode without which its owner could take no snapshot.
func readableBySnapshots(h tarball.Header) uint32 {
	if h.Type == tar.TypeDir {
		return 0o500
	}
	return 0o400
}

// applyInPlace is apply for the file or directory that has the entry's name.
func (im *importer) applyInPlace(h tarball.Header) error {
	file, err := im.files.Open(h.Name)
	if err != nil {
		return ignoreMissing(err) // the app may have removed it
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil || info.IsDir() != (h.Type == tar.TypeDir) {
		return err
	}
	if err := im.apply(h, h.Name, file); err != nil {
		return fmt.Errorf("write %q: %w", h.Name, err)
	}
	return nil
}

// finishDirs comes last, and goes from the inside out: filling a directory
// takes write access, changes its time, and passes its default ACL on.
func (im *importer) finishDirs() (first error) {
	for _, h := range slices.Backward(im.dirs) {
		finish := im.applyInPlace
		if h.Name == "." && im.tenant.container == "" {
			finish = im.recordRoot
		}
		if err := finish(h); first == nil {
			first = err
		}
	}
	return first
}

// takesRoot reports whether the state directory itself is to get an entry's attributes.
// A folder of a few more files must not change who may use the state that is there.
func (im *importer) takesRoot(h tarball.Header) (bool, error) {
	if !im.keepsMode(h) {
		return false, nil
	}
	var present access
	var err error
	if im.tenant.container == "" {
		present, err = im.tenant.home.access()
	} else {
		present, err = accessTo(im.keeper.dirOf(im.tenant))
	}
	if err != nil {
		return false, err
	}
	untouched := !present.Mode.IsDir()
	return im.resets(h) || untouched && (im.wasEmpty || h.Exported), nil
}

// recordRoot keeps the attributes of the state directory for the tenant's next container.
func (im *importer) recordRoot(h tarball.Header) error {
	// Attributes that cannot be set must fail the import, and not every claim after it.
	trial := im.keeper.Local.scratch()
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
	if err := im.keeper.amend(im.tenant, func(rec *record) { rec.ImportedRoot = true }); err != nil {
		return err
	}
	return im.tenant.home.setAccess(access{Mode: h.FileMode(), UID: h.UID, GID: h.GID, Xattrs: h.Xattrs})
}
