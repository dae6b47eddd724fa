package tarball

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os/user"
	"slices"
	"strconv"
	"strings"
)

// Linux stores an ACL as a version number and then its entries, all little-endian.
const aclVersion = 2

type aclEntry struct {
	Tag, Permissions uint16
	// ID is noID unless the entry names a user or a group.
	ID uint32
}

const noID = math.MaxUint32

// aclKind is how one tag of an entry is written as text.
type aclKind struct {
	tag   uint16
	word  string
	hasID bool
}

var aclKinds = []aclKind{
	{0x01, "user", false}, {0x02, "user", true}, {0x04, "group", false}, {0x08, "group", true},
	{0x10, "mask", false}, {0x20, "other", false},
}

const permissionLetters = "rwx"

// formatACL converts an ACL from the binary form of its extended attribute to the text that getfacl -n prints.
func formatACL(value string) (string, error) {
	errMalformed := errors.New("its ACL is malformed")
	entries := make([]aclEntry, len(value)/8)
	if len(value)%8 != 4 {
		return "", errMalformed
	}
	if _, err := binary.Decode([]byte(value[4:]), binary.LittleEndian, entries); err != nil {
		return "", errMalformed
	}
	var text strings.Builder
	for _, e := range entries {
		i := slices.IndexFunc(aclKinds, func(k aclKind) bool { return k.tag == e.Tag })
		if i < 0 {
			return "", errMalformed
		}
		id := ""
		if aclKinds[i].hasID {
			id = strconv.FormatUint(uint64(e.ID), 10)
		}
		permissions := []byte(permissionLetters)
		for bit := range permissions {
			if e.Permissions&(4>>bit) == 0 {
				permissions[bit] = '-'
			}
		}
		fmt.Fprintf(&text, "%s:%s:%s\n", aclKinds[i].word, id, permissions)
	}
	return text.String(), nil
}

// parseACL converts an ACL from text to the binary form of its extended attribute. It accepts the text of
// GNU tar, which has a line for each entry, and that of star and bsdtar, which use commas and add the
// numeric ID after a name.
func parseACL(text string) (string, error) {
	var entries []aclEntry
	for line := range strings.Lines(text) {
		line, _, _ = strings.Cut(line, "#")
		for item := range strings.SplitSeq(line, ",") {
			item = strings.TrimSpace(item)
			if item == "" {
				continue
			}
			e, err := parseACLEntry(item)
			if err != nil {
				return "", fmt.Errorf("the ACL entry %.64q %w", item, err)
			}
			entries = append(entries, e)
		}
	}
	slices.SortFunc(entries, func(a, b aclEntry) int { return cmp.Or(cmp.Compare(a.Tag, b.Tag), cmp.Compare(a.ID, b.ID)) })
	value, err := binary.Append(binary.LittleEndian.AppendUint32(nil, aclVersion), binary.LittleEndian, entries)
	return string(value), err
}

// parseACLEntry parses one entry such as user:1000:rwx. A name without a numeric ID is looked up on this machine.
func parseACLEntry(text string) (aclEntry, error) {
	errMalformed := errors.New("is not of the form user:1000:rwx")
	fields := strings.Split(text, ":")
	if len(fields) < 3 || strings.Trim(fields[2], permissionLetters+"-") != "" {
		return aclEntry{}, errMalformed
	}
	word, who := fields[0], fields[1]
	i := slices.IndexFunc(aclKinds, func(k aclKind) bool { return (word == k.word || word == k.word[:1]) && k.hasID == (who != "") })
	if i < 0 {
		return aclEntry{}, errMalformed
	}
	e := aclEntry{Tag: aclKinds[i].tag, ID: noID}
	for bit, letter := range permissionLetters {
		if strings.ContainsRune(fields[2], letter) {
			e.Permissions |= 4 >> bit
		}
	}
	if who == "" {
		return e, nil
	}
	if len(fields) > 3 {
		who = fields[3]
	}
	id, err := strconv.ParseUint(who, 10, 32)
	if err != nil {
		id, err = strconv.ParseUint(lookUpID(aclKinds[i].word, who), 10, 32)
	}
	if err != nil {
		return aclEntry{}, errors.New(`names someone who is unknown here; make the archive with "tar --acls --xattrs", which adds the numbers`)
	}
	e.ID = uint32(id)
	return e, nil
}

// lookUpID returns the numeric ID of a user of this machine if word is "user", and otherwise that of a
// group. It returns "" for an unknown name.
func lookUpID(word, name string) string {
	if word == "user" {
		if u, err := user.Lookup(name); err == nil {
			return u.Uid
		}
	} else if g, err := user.LookupGroup(name); err == nil {
		return g.Gid
	}
	return ""
}
