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

// kind is an entry's file type. The values are part of the stored format.
type kind uint8

const (
	kindDir kind = iota
	kindFile
	kindSymlink
	// kindLink is a hard link: another name for a file that comes earlier in the list.
	kindLink
)

// entry is a path in a snapshot or a scan. Lists of them are in the order of [comparePaths].
type entry struct {
	name string
	attributes
	// chunks is a file's content in order, with holes between the chunks. Entries share the slice, so it
	// is replaced and never modified.
	chunks []chunk
	// xattrs is empty for a hard link, which has those of its first name.
	xattrs xattr.Set

	// The rest describes the local copy, and is not in the manifest.
	stamp      stamp
	allocated  int64
	chunkState chunkState
	// xattrsTrusted is set if the path has these xattrs for as long as its stamp is the same.
	xattrsTrusted bool
}

// attributes is all that a snapshot stores about a path, other than its content and its extended attributes.
type attributes struct {
	// target is where a symlink points, or the first name of a hard link.
	target   string
	size     int64
	mtime    fileTime
	uid, gid uint32
	mode     uint16
	kind     kind
}

// fileTime is a file's timestamp. It has two fields because nanoseconds in an int64 would overflow in the year 2262.
type fileTime struct{ sec, nsec int64 }

func (t fileTime) time() time.Time { return time.Unix(t.sec, t.nsec) }

// checksum identifies a chunk by its content.
type checksum = [sha256.Size]byte

// chunk is a contiguous part of a file's content.
type chunk struct {
	sum checksum
	// at is the chunk's offset in the file.
	at int64
	location
}

// end returns the offset in the file that follows the chunk.
func (c chunk) end() int64 { return c.at + int64(c.size) }

// location is where a chunk is stored. The chunk is compressed if stored is less than size.
type location struct {
	pack                 *pack
	offset, stored, size int32
}

// pack is an object in the sink that contains chunks, end to end.
type pack struct {
	name string
	// size is 0 until the pack is in the sink.
	size int32
}

func (r Repo) packKey(p *pack) string { return r.Prefix + packFolder + p.name }

// comparePaths orders paths as a depth-first walk visits them: by name, with each directory followed at
// once by what is in it.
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

// splitPath returns a path's directory, which is empty at the top level, and its last element.
func splitPath(name string) (dir, base string) {
	i := strings.LastIndexByte(name, '/')
	return name[:max(i, 0)], name[i+1:]
}

// indexOfPath returns the index of the entry with this name, which must be among entries.
func indexOfPath(entries []entry, name string) int {
	i, _ := slices.BinarySearchFunc(entries, name, func(e entry, name string) int { return comparePaths(e.name, name) })
	return i
}

// pairByPath merges two sorted lists. For each path it yields the entry from each list, or nil if that
// list lacks the path.
func pairByPath(before, after []entry) iter.Seq2[*entry, *entry] {
	return func(yield func(was, is *entry) bool) {
		for len(before)+len(after) > 0 {
			order := len(after) - len(before) // correct if either list is exhausted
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

// sameEntries reports whether two lists would restore the same tree. It ignores stamps, and where chunks are stored.
func sameEntries(a, b []entry) bool {
	return slices.EqualFunc(a, b, func(a, b entry) bool {
		return a.name == b.name && a.attributes == b.attributes && a.xattrs == b.xattrs &&
			slices.EqualFunc(a.chunks, b.chunks, func(a, b chunk) bool { return a.at == b.at && a.sum == b.sum })
	})
}

// countFilesAndBytes returns how many entries are not directories, and the disk space that restoring them all needs.
func countFilesAndBytes(entries []entry) (files int, bytes int64) {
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

// asLink returns the attributes of a hard link to e.
func (e *entry) asLink() attributes {
	a := e.attributes
	a.kind, a.target = kindLink, e.name
	return a
}
