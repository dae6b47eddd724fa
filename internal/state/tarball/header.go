// Package tarball reads and writes tar streams with what [archive/tar] leaves
// out: extended attributes, ACLs and holes, each in the form that GNU tar uses.
package tarball

import (
	"archive/tar"
	"io/fs"
	"os"
	"path"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"dormouse/internal/state/xattr"
)

// The keys of PAX records.
const (
	xattrPrefix   = "SCHILY.xattr."
	accessACLKey  = "SCHILY.acl.access"
	defaultACLKey = "SCHILY.acl.default"
	commentKey    = "comment"
)

// exportComment marks an entry of an export. Other readers ignore comments.
const exportComment = "dormouse export"

// Unchanged is the UID with which [Header.Apply] leaves the owner and group as they are.
const Unchanged = -1

// A PAX key ends at its first equals sign, so one in a name is escaped.
var (
	nameEscaper   = strings.NewReplacer("%", "%25", "=", "%3D")
	nameUnescaper = strings.NewReplacer("%25", "%", "%3D", "=")
	aclKeys       = map[string]string{xattr.AccessACL: accessACLKey, xattr.DefaultACL: defaultACLKey}
)

// Header describes one entry of an archive.
type Header struct {
	// Type is one of the type flags of [archive/tar].
	Type           byte
	Name, Linkname string
	// Mode has the Unix permission, setuid, setgid and sticky bits.
	Mode     uint32
	UID, GID int
	ModTime  time.Time
	Xattrs   xattr.Set
	// Exported is set if the entry claims to come from the export of a snapshot. Nothing proves that.
	Exported bool
}

var specialBits = map[fs.FileMode]uint32{fs.ModeSetuid: unix.S_ISUID, fs.ModeSetgid: unix.S_ISGID, fs.ModeSticky: unix.S_ISVTX}

// ModeOf returns the Unix permission, setuid, setgid and sticky bits of a mode.
func ModeOf(mode fs.FileMode) uint32 {
	bits := uint32(mode.Perm())
	for flag, bit := range specialBits {
		if mode&flag != 0 {
			bits |= bit
		}
	}
	return bits
}

// FileMode returns the entry's mode and file type as an [fs.FileMode]. It is the reverse of [ModeOf].
func (h Header) FileMode() fs.FileMode {
	return (&tar.Header{Typeflag: h.Type, Mode: int64(h.Mode)}).FileInfo().Mode()
}

// Privileged reports whether the entry is a regular file with a setuid or setgid bit, or with capabilities.
func (h Header) Privileged() bool {
	_, capable := h.Xattrs.Get(xattr.Capability)
	return h.Type == tar.TypeReg && (capable || h.Mode&(unix.S_ISUID|unix.S_ISGID) != 0)
}

// WithoutPrivileges returns the entry without its setuid and setgid bits and its capabilities.
func (h Header) WithoutPrivileges() Header {
	h.Mode &^= unix.S_ISUID | unix.S_ISGID
	h.Xattrs = h.Xattrs.Without(xattr.Capability)
	return h
}

// Apply gives the path name in root the entry's owner (unless UID is Unchanged), extended attributes, mode and mtime.
// file is that path opened, or nil for a symlink, which gets no mode and no capabilities. If exact is set, the path
// loses the extended attributes that the entry lacks, such as an inherited ACL. skipped counts the attributes that need
// a privilege that the process lacks.
func (h Header) Apply(root *os.Root, name string, file *os.File, exact bool) (skipped int, err error) {
	parent, err := root.OpenFile(path.Dir(name), os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return 0, err
	}
	defer parent.Close()
	dir, base := int(parent.Fd()), path.Base(name)

	// Every change that grants a right goes through file, since the name may refer to another file by now.
	target := xattr.At(dir, base)
	if file != nil {
		target = xattr.FD(int(file.Fd()))
	}
	switch {
	case h.UID == Unchanged:
	case file == nil:
		err = unix.Fchownat(dir, base, h.UID, h.GID, unix.AT_SYMLINK_NOFOLLOW)
	default:
		err = file.Chown(h.UID, h.GID)
	}
	if err != nil {
		return 0, err
	}
	if file == nil {
		h = h.WithoutPrivileges()
	}
	if exact {
		skipped, err = target.Replace(h.Xattrs)
	} else {
		skipped, err = target.Add(h.Xattrs)
	}
	if err != nil {
		return skipped, err
	}
	mtime, err := unix.TimeToTimespec(h.ModTime)
	if err != nil {
		return skipped, err
	}
	// The time comes before the mode, which may forbid the lookup of ".".
	err = unix.UtimesNanoAt(dir, base, []unix.Timespec{mtime, mtime}, unix.AT_SYMLINK_NOFOLLOW)
	if err != nil || file == nil {
		return skipped, err
	}
	return skipped, file.Chmod(h.FileMode())
}

// paxRecords returns the PAX records that archive/tar would not write by itself. An ACL is
// written twice: as an attribute for "tar --xattrs", and as text for "tar --acls".
func (h Header) paxRecords() (map[string]string, error) {
	records := map[string]string{}
	for name, value := range h.Xattrs.All() {
		records[xattrPrefix+nameEscaper.Replace(name)] = value
		if key, isACL := aclKeys[name]; isACL {
			text, err := formatACL(value)
			if err != nil {
				return nil, err
			}
			records[key] = text
		}
	}
	if h.Exported {
		records[commentKey] = exportComment
	}
	return records, nil
}

// headerFromTar converts a header of archive/tar, and decodes the extended attributes and ACLs in its PAX records.
func headerFromTar(raw *tar.Header) (h Header, err error) {
	h = Header{
		Type: raw.Typeflag, Name: raw.Name, Linkname: raw.Linkname, Mode: uint32(raw.Mode & 0o7777),
		UID: raw.Uid, GID: raw.Gid, ModTime: raw.ModTime, Exported: raw.PAXRecords[commentKey] == exportComment,
	}
	if h.Type == tar.TypeGNUSparse {
		h.Type = tar.TypeReg
	}
	values := map[string]string{}
	for key, value := range raw.PAXRecords {
		if name, ok := strings.CutPrefix(key, xattrPrefix); ok {
			values[nameUnescaper.Replace(name)] = value
		}
	}
	for name, key := range aclKeys {
		text := raw.PAXRecords[key]
		if _, exact := values[name]; exact || text == "" {
			continue
		}
		acl, err := parseACL(text)
		if err != nil {
			return h, err
		}
		values[name] = acl
	}
	h.Xattrs, err = xattr.New(values)
	return h, err
}
