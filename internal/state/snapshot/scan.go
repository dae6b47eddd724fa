package snapshot

import (
	"context"
	"errors"
	"slices"

	"golang.org/x/sys/unix"
)

// listing is what a scan found.
type listing struct {
	entries []entry
	// root's stamp tells whether a name came or went at the top.
	root entry
}

type scanner struct {
	*tree
	entries []entry
	// firsts finds the entry for the first name of each file that has several.
	firsts   map[identity]int
	textSize int
}

type identity struct{ device, inode uint64 }

// scan lists the tree with its extended attributes, and reads no content. What
// vanishes meanwhile is left out. An earlier list, which may be nil, saves work.
func (t *tree) scan(ctx context.Context, earlier []entry) (listing, error) {
	found, err := t.listPaths(ctx, len(earlier))
	if err != nil {
		return listing{}, err
	}
	if err := t.readXattrs(ctx, earlier, found.entries); err != nil {
		return listing{}, err
	}
	return found, nil
}

// listPaths is scan without the extended attributes. It makes room for about as many entries as are expected.
func (t *tree) listPaths(ctx context.Context, expected int) (listing, error) {
	t.cursor.close() // its directory may have been replaced
	// A descriptor of its own reads from the first name.
	dir, err := t.root.open(".", unix.O_DIRECTORY)
	if err != nil {
		return listing{}, t.failure(".", err)
	}
	defer dir.close()
	s := scanner{tree: t, entries: make([]entry, 0, expected+expected/64+8), firsts: map[identity]int{}}
	root, err := s.walk(ctx, dir, "", 1)
	return listing{s.entries, root}, err
}

// walk adds what is in a directory, whose path is prefix. It describes the
// directory last, so that its stamp covers the names that were read.
func (s *scanner) walk(ctx context.Context, dir file, prefix string, depth int) (entry, error) {
	names, err := s.names(dir)
	if err != nil {
		return entry{}, s.failure(prefix+".", err)
	}
	for _, base := range names {
		if err := ctx.Err(); err != nil {
			return entry{}, err
		}
		name := prefix + base
		child, err := s.add(dir, name, base, depth)
		if err != nil && !gone(err) {
			return entry{}, s.failure(name, err)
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
	self, err := dir.describe()
	if err != nil {
		return entry{}, s.failure(prefix+".", err)
	}
	return self, nil
}

// names lists a directory in order.
func (s *scanner) names(dir file) (names []string, err error) {
	buf := s.buffer.sized(32 << 10)
	for len(names) <= maxEntries {
		n, err := uninterrupted(func() (int, error) { return unix.ReadDirent(int(dir), buf) })
		if err != nil && !gone(err) {
			return nil, err
		} else if n <= 0 {
			slices.Sort(names)
			return slices.Compact(names), nil // a name that was replaced may come twice
		}
		_, _, names = unix.ParseDirent(buf[:n], -1, names)
	}
	return nil, tooLarge("paths", maxEntries)
}

// add adds a path, if it is to be kept. It returns a directory open, for the caller to close.
func (s *scanner) add(dir file, name, base string, depth int) (child file, err error) {
	var stat unix.Stat_t
	if err := unix.Fstatat(int(dir), base, &stat, unix.AT_SYMLINK_NOFOLLOW); err != nil {
		return noFile, err
	}
	e := describe(&stat)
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
		id := identity{uint64(stat.Dev), stat.Ino} //nolint:unconvert // it is narrower on macOS
		if first, ok := s.firsts[id]; ok {
			e.attributes = s.entries[first].asLink()
		} else {
			s.firsts[id] = len(s.entries)
		}
	}
	s.entries = append(s.entries, e)
	return child, nil
}

func (s *scanner) readLink(dir file, base string) (string, error) {
	buf := s.buffer.sized(maxPath + 1)
	n, err := unix.Readlinkat(int(dir), base, buf)
	if errors.Is(err, unix.EINVAL) { // it is no longer a symlink
		err = unix.ENOENT
	}
	return string(buf[:max(n, 0)]), err
}
