package snapshot

import (
	"cmp"
	"crypto/sha256"
	"iter"
	"slices"
	"strings"
	"time"

	"dormouse/internal/state/xattr"
)

// kind is what an entry is. The values are part of the format.
type kind uint8

const (
	kindDir kind = iota
	kindFile
	kindSymlink
	// kindLink is a further name of a file that comes earlier.
	kindLink
)

// entry is a path in a snapshot or a scan. Lists of them are in the order of [comparePaths].
type entry struct {
	name string
	attributes
	// chunks is a file's content, in order; what lies between them is holes.
	// Entries share it, so it is replaced and never changed.
	chunks []chunk
	// xattrs is empty for a hard link, which has those of its first name.
	xattrs xattr.Set

	// The rest describes the local copy, and is not in the manifest.
	stamp     stamp
	allocated int64
	knowledge knowledge
	// xattrsTrusted says that the path has these xattrs for as long as its stamp is the same.
	xattrsTrusted bool
}

// attributes is all that is kept of a path, other than its content and its extended attributes.
type attributes struct {
	// target is where a symlink points, or the first name of a hard link.
	target   string
	size     int64
	mtime    instant
	uid, gid uint32
	mode     uint16
	kind     kind
}

// instant is a file's time. Nanoseconds in an int64 would end in the year 2262.
type instant struct{ sec, nsec int64 }

func (i instant) time() time.Time { return time.Unix(i.sec, i.nsec) }

// checksum identifies a chunk by its content.
type checksum = [sha256.Size]byte

// chunk is a stretch of a file.
type chunk struct {
	sum checksum
	// at is where in the file it begins.
	at int64
	place
}

func (c chunk) end() int64 { return c.at + int64(c.size) }

// place is where a chunk is kept. It is compressed if stored is less than size.
type place struct {
	pack                 *pack
	offset, stored, size int32
}

// pack is an object that holds chunks end to end.
type pack struct {
	name string
	// size is 0 until the pack is in the sink.
	size int32
}

func (r Repo) packKey(p *pack) string { return r.Prefix + packFolder + p.name }

// comparePaths orders paths as a walk meets them: by name, with each directory
// followed at once by what is in it.
func comparePaths(a, b string) int {
	for i := range min(len(a), len(b)) {
		switch {
		case a[i] == b[i]:
		case a[i] == '/':
			return -1
		case b[i] == '/':
			return 1
		default:
			return cmp.Compare(a[i], b[i])
		}
	}
	return cmp.Compare(len(a), len(b))
}

// splitPath returns a path's directory, which is empty at the top, and its last name.
func splitPath(name string) (dir, base string) {
	i := strings.LastIndexByte(name, '/')
	return name[:max(i, 0)], name[i+1:]
}

// position finds a path that is among entries.
func position(entries []entry, name string) int {
	i, _ := slices.BinarySearchFunc(entries, name, func(e entry, name string) int { return comparePaths(e.name, name) })
	return i
}

// pairs yields each path of two lists, with nil for a list that lacks it.
func pairs(before, after []entry) iter.Seq2[*entry, *entry] {
	return func(yield func(was, is *entry) bool) {
		for len(before)+len(after) > 0 {
			order := len(after) - len(before) // right if either has run out
			if len(before) > 0 && len(after) > 0 {
				order = comparePaths(before[0].name, after[0].name)
			}
			var was, is *entry
			if order <= 0 {
				was, before = &before[0], before[1:]
			}
			if order >= 0 {
				is, after = &after[0], after[1:]
			}
			if !yield(was, is) {
				return
			}
		}
	}
}

// sameEntries says whether two lists would restore the same.
func sameEntries(a, b []entry) bool {
	return slices.EqualFunc(a, b, func(a, b entry) bool {
		return a.name == b.name && a.attributes == b.attributes && a.xattrs == b.xattrs &&
			slices.EqualFunc(a.chunks, b.chunks, func(a, b chunk) bool { return a.at == b.at && a.sum == b.sum })
	})
}

// measure returns [Summary.Files] and [Summary.Bytes].
func measure(entries []entry) (files int, bytes int64) {
	const block = 4096
	for _, e := range entries {
		if e.kind == kindDir {
			bytes += block
			continue
		}
		files++
		var counted int64 // neighbouring chunks share a block
		for _, c := range e.chunks {
			end := (c.end()-1)/block + 1
			bytes += (end - max(c.at/block, counted)) * block
			counted = end
		}
	}
	return files, bytes
}
