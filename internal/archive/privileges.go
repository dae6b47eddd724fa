package archive

import (
	"fmt"
	"maps"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"dormouse/internal/state/tarball"
	"dormouse/internal/state/xattr"
)

// privilegesNote is the extended attribute in which an unpacked file keeps its setuid and
// setgid bits and its capabilities, where they have no effect. Only root can read or set it.
// It holds the bits in octal, a space, and the value of the capability attribute.
const privilegesNote = "trusted.dormouse.privileges"

const setIDBits = unix.S_ISUID | unix.S_ISGID

// noteOfPrivileges returns the attribute from which recallPrivileges restores those of h.
func noteOfPrivileges(h tarball.Header) (xattr.Set, error) {
	capability, _ := h.Xattrs.Get(xattr.Capability)
	return xattr.New(map[string]string{privilegesNote: fmt.Sprintf("%o %s", h.Mode&setIDBits, capability)})
}

// recallPrivileges describes an unpacked file as it was in its export.
func recallPrivileges(h tarball.Header) (tarball.Header, error) {
	note, ok := h.Xattrs.Get(privilegesNote)
	if !ok {
		return h, nil
	}
	octal, capability, _ := strings.Cut(note, " ")
	bits, err := strconv.ParseUint(octal, 8, 32)
	if err != nil {
		return h, fmt.Errorf("its attribute %s is malformed; remove it", privilegesNote)
	}
	values := maps.Collect(h.Xattrs.Without(privilegesNote).All())
	if capability != "" {
		values[xattr.Capability] = capability
	}
	h.Mode |= uint32(bits) & setIDBits
	h.Exported = true
	h.Xattrs, err = xattr.New(values)
	return h, err
}
