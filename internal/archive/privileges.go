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

// privilegesAttr is the extended attribute in which an unpacked file keeps its setuid and setgid bits and
// its capabilities, where they have no effect. Only root can read or set it. Its value is the bits in
// octal, a space, and the value of the capability attribute.
const privilegesAttr = "trusted.dormouse.privileges"

const setIDBits = unix.S_ISUID | unix.S_ISGID

// encodePrivileges returns a set with the privilegesAttr that saves the setuid and setgid bits and
// capabilities of h.
func encodePrivileges(h tarball.Header) (xattr.Set, error) {
	capability, _ := h.Xattrs.Get(xattr.Capability)
	return xattr.New(map[string]string{privilegesAttr: fmt.Sprintf("%o %s", h.Mode&setIDBits, capability)})
}

// withSavedPrivileges returns h with the setuid and setgid bits and capabilities from its privilegesAttr, without that
// attribute, and marked as Exported. A header that lacks the attribute is returned unchanged.
func withSavedPrivileges(h tarball.Header) (tarball.Header, error) {
	saved, ok := h.Xattrs.Get(privilegesAttr)
	if !ok {
		return h, nil
	}
	octal, capability, _ := strings.Cut(saved, " ")
	bits, err := strconv.ParseUint(octal, 8, 32)
	if err != nil {
		return h, fmt.Errorf("its attribute %s is malformed; remove it", privilegesAttr)
	}
	values := maps.Collect(h.Xattrs.Without(privilegesAttr).All())
	if capability != "" {
		values[xattr.Capability] = capability
	}
	h.Mode |= uint32(bits) & setIDBits
	h.Exported = true
	h.Xattrs, err = xattr.New(values)
	return h, err
}
