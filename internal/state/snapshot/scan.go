package snapshot

import (
	"context"
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"dormouse/internal/state/disk"
)

// scanResult is what a scan found.
type scanResult struct {
	entries []entry
	// root describes the top directory. Its stamp shows whether a name was added or removed there.
	root entry
}

// scanner is the state of one walk of a source tree.
type scanner struct {
	*sourceTree
	entries []entry
	// firstNames maps each file with several hard links to the index of the entry for its first name.
	firstNames map[disk.Inode]int
	textSize   int
}

// scan lists the tree with its extended attributes, and reads no content. It leaves out special files, and paths that Keep excludes
// or that vanish meanwhile. earlier, which may be nil, saves reading the extended attributes of unchanged paths.
func (t *sourceTree) scan(ctx context.Context, earlier []entry) (scanResult, error) {
	found, err := t.listPaths(ctx, len(earlier))
	if err != nil {
		return scanResult{}, err
	}
	if err := t.readXattrs(ctx, earlier, found.entries); err != nil {
		return scanResult{}, err
	}
	return found, nil
}

// listPaths is scan without the extended attributes. expected is an estimate of the number of entries, for
// preallocation.
func (t *sourceTree) listPaths(ctx context.Context, expected int) (scanResult, error) {
	t.cursor.close() // its directory may have been replaced
	// A new descriptor lists the directory from its beginning.
	dir, err := t.root.open(".", unix.O_DIRECTORY)
	if err != nil {
		return scanResult{}, t.wrapError(".", err)
	}
	defer dir.close()
	s := scanner{sourceTree: t, entries: make([]entry, 0, expected+expected/64+8), firstNames: map[disk.Inode]int{}}
	root, err := s.walk(ctx, dir, "", 1)
	return scanResult{s.entries, root}, err
}

// walk recursively adds the entries in dir, whose path is prefix, and returns an entry for dir itself. It
// stats dir last, so that the stamp covers the names that were read.
func (s *scanner) walk(ctx context.Context, dir file, prefix string, depth int) (entry, error) {
	names, err := s.readNames(dir)
	if err != nil {
		return entry{}, s.wrapError(prefix+".", err)
	}
	for _, base := range names {
		if err := ctx.Err(); err != nil {
			return entry{}, err
		}
		name := prefix + base
		child, err := s.addPath(dir, name, base, depth)
		if err != nil && !isGone(err) {
			return entry{}, s.wrapError(name, err)
		}
		if child == noFile {
			continue
		}
		i := len(s.entries) - 1
		after, err := s.walk(ctx, child, name+"/", depth+1)
		child.close()
		if err != nil {
			return entry{}, err
		}
		s.entries[i].attributes, s.entries[i].stamp = after.attributes, after.stamp
	}
	self, err := dir.stat()
	if err != nil {
		return entry{}, s.wrapError(prefix+".", err)
	}
	return self, nil
}

// readNames returns the sorted names in a directory, and fails if there are more than maxEntries.
func (s *scanner) readNames(dir file) (names []string, err error) {
	buf := s.buffer.sized(32 << 10)
	for len(names) <= maxEntries {
		n, err := disk.IgnoringEINTR(func() (int, error) { return unix.ReadDirent(int(dir), buf) })
		if err != nil && !isGone(err) {
			return nil, err
		} else if n <= 0 {
			slices.Sort(names)
			return slices.Compact(names), nil // a name that was replaced may come twice
		}
		_, _, names = unix.ParseDirent(buf[:n], -1, names)
	}
	return nil, tooLarge("paths", maxEntries)
}

// addPath appends an entry for base in dir, whose full path is name, unless the path is excluded or is a special file. A
// file that was seen under another name becomes a hard link. It fails if the path exceeds a snapshot's limits. For a
// directory it returns an open descriptor, which the caller closes, and otherwise noFile.
func (s *scanner) addPath(dir file, name, base string, depth int) (child file, err error) {
	var stat unix.Stat_t
	if err := unix.Fstatat(int(dir), base, &stat, unix.AT_SYMLINK_NOFOLLOW); err != nil {
		return noFile, err
	}
	e := entryFromStat(&stat)
	if e.kind == kindOther || s.Keep != nil && !s.Keep(name, e.kind == kindDir) {
		return noFile, nil
	}
	if e.kind == kindSymlink {
		if e.target, err = s.readLink(dir, base); err != nil {
			return noFile, err
		}
	}
	e.name = name
	s.textSize += len(e.name) + len(e.target)
	switch {
	case len(s.entries) == maxEntries:
		return noFile, tooLarge("paths", maxEntries)
	case depth > maxDepth:
		return noFile, tooLarge("names in a path", maxDepth)
	case len(base) > maxName:
		return noFile, tooLarge("bytes in a name", maxName)
	case max(len(name), len(e.target)) > maxPath:
		return noFile, tooLarge("bytes in a path", maxPath)
	case s.textSize > maxText:
		return noFile, tooLarge("bytes of paths", maxText)
	}

	child = noFile
	if e.kind == kindDir {
		if child, err = dir.open(base, unix.O_DIRECTORY); err != nil {
			return noFile, err
		}
	}
	if e.kind == kindFile && stat.Nlink > 1 {
		if first, ok := s.firstNames[disk.InodeOf(&stat)]; ok {
			e.attributes = s.entries[first].asLink()
		} else {
			s.firstNames[disk.InodeOf(&stat)] = len(s.entries)
		}
	}
	s.entries = append(s.entries, e)
	return child, nil
}

// readLink returns a symlink's target, or ENOENT if the path is no longer a symlink.
func (s *scanner) readLink(dir file, base string) (string, error) {
	buf := s.buffer.sized(maxPath + 1)
	n, err := unix.Readlinkat(int(dir), base, buf)
	if errors.Is(err, unix.EINVAL) { // it is no longer a symlink
		err = unix.ENOENT
	}
	return string(buf[:max(n, 0)]), err
}
