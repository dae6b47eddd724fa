// Package xattr reads and writes the extended attributes that belong to a
// tenant's state. POSIX ACLs and file capabilities are among them, since Linux
// keeps those as attributes.
package xattr

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"
)

// The attributes that the kernel interprets.
const (
	AccessACL  = "system.posix_acl_access"
	DefaultACL = "system.posix_acl_default"
	Capability = "security.capability"
)

const (
	// maxName and maxValue are Linux's limits, in bytes.
	maxName, maxValue = 255, 64 << 10
	// MaxSize limits the length of a [Set], so that one fits in a tar header.
	MaxSize = 512 << 10
)

// Kept reports whether an attribute is part of a tenant's state: POSIX ACLs, and the user, trusted and security namespaces except
// for security labels, signatures and XFS's copies of ACLs. The others describe the machine, and would be wrong on another.
func Kept(name string) bool {
	namespace, rest, _ := strings.Cut(name, ".")
	switch namespace {
	case "user":
		return true
	case "system":
		return name == AccessACL || name == DefaultACL
	case "trusted":
		return !strings.HasPrefix(rest, "SGI_ACL_") // XFS lists each ACL a second time
	case "security":
		isLabel := rest == "selinux" || rest == "apparmor" || strings.HasPrefix(rest, "SMACK64")
		isSignature := rest == "ima" || rest == "evm"
		return !isLabel && !isSignature
	default:
		return false
	}
}

// Set is the extended attributes of one file. Equal sets compare equal, and the zero Set is empty.
//
// It contains each name followed by its value, sorted by name, each preceded by its length as a varint.
// Snapshots store it in this form.
type Set string

// New returns the set of the values for which [Kept] is true. It fails for an attribute that no file could
// have, or a set larger than MaxSize.
func New(values map[string]string) (Set, error) {
	var b []byte
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if !Kept(name) {
			continue
		}
		if len(name) > maxName || strings.ContainsRune(name, 0) || len(values[name]) > maxValue {
			return "", fmt.Errorf("the extended attribute %.64q is invalid: a name has at most %d bytes and no NUL, and a value at most %d bytes", name, maxName, maxValue)
		}
		b = appendText(appendText(b, name), values[name])
	}
	if len(b) > MaxSize {
		return "", fmt.Errorf("its extended attributes have more than %d KiB; remove some", MaxSize>>10)
	}
	return Set(b), nil
}

// appendText appends the length of text as a varint, and then text.
func appendText(b []byte, text string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(text))), text...)
}

// cutText splits off the text that appendText wrote at the start of s. ok is false if s is malformed.
func cutText(s string) (text, rest string, ok bool) {
	length, n := binary.Uvarint([]byte(s[:min(len(s), binary.MaxVarintLen32)]))
	if n <= 0 || length > uint64(len(s[n:])) {
		return "", "", false
	}
	return s[n:][:length], s[n:][length:], true
}

// Parse validates the stored form of a set, and returns the set.
func Parse(stored string) (Set, error) {
	s, err := New(maps.Collect(Set(stored).All()))
	if err == nil && string(s) != stored {
		return "", errors.New("its extended attributes are malformed")
	}
	return s, err
}

// All yields the names and values, in the order of the names.
func (s Set) All() iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		for rest := string(s); rest != ""; {
			name, afterName, _ := cutText(rest)
			value, afterValue, ok := cutText(afterName)
			if !ok || !yield(name, value) {
				return
			}
			rest = afterValue
		}
	}
}

// Get returns the value of one attribute.
func (s Set) Get(name string) (value string, ok bool) {
	for other, value := range s.All() {
		if other == name {
			return value, true
		}
	}
	return "", false
}

// Without returns a copy of the set that lacks the named attribute.
func (s Set) Without(name string) Set {
	var b []byte
	for other, value := range s.All() {
		if other != name {
			b = appendText(appendText(b, other), value)
		}
	}
	return Set(b)
}

// MarshalText encodes the set in base64, since JSON would corrupt bytes that are not UTF-8.
func (s Set) MarshalText() ([]byte, error) {
	return base64.StdEncoding.AppendEncode(nil, []byte(s)), nil
}

// UnmarshalText is the reverse of MarshalText.
func (s *Set) UnmarshalText(text []byte) error {
	stored, err := base64.StdEncoding.AppendDecode(nil, text)
	if err != nil {
		return err
	}
	*s, err = Parse(string(stored))
	return err
}
