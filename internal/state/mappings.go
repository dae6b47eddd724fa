package state

import (
	"fmt"
	"io/fs"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"dormouse/config"
)

// keeps reports whether a path belongs in snapshots.
func (v *vault) keeps(name string, isDir bool) bool {
	return (isDir || !isDraft(path.Base(name))) && slices.ContainsFunc(v.Mappings, func(m config.Mapping) bool {
		return m.Direction != config.Download && m.Matches(name, isDir)
	})
}

// mentions reports whether some mapping would have a file but for its direction or its excludes.
func (v *vault) mentions(name string) bool {
	return slices.ContainsFunc(v.Mappings, func(m config.Mapping) bool {
		m.Exclude = nil
		return m.Matches(name, false)
	})
}

// checkMappings fails if a snapshot of dir would be empty although dir has files
// of which no mapping speaks. That is a mistyped path or pattern as a rule.
func (v *vault) checkMappings(dir string) error {
	coversAll := func(m config.Mapping) bool { return m.Path == "." && len(m.Include) == 0 }
	uploads := func(m config.Mapping) bool { return m.Direction != config.Download }
	if slices.ContainsFunc(v.Mappings, coversAll) || !slices.ContainsFunc(v.Mappings, uploads) {
		return nil
	}
	// Only directories that may have a kept file are entered at first, since the others may be huge.
	if firstFile(dir, v.keeps) != "" {
		return nil
	}
	unmentioned := firstFile(dir, func(name string, isDir bool) bool { return isDir || !v.mentions(name) && !isDraft(path.Base(name)) })
	if unmentioned == "" {
		return nil
	}
	return fmt.Errorf("%w, such as %q, so its snapshot would be empty; correct sync.mappings, or add a mapping that excludes such files", ErrNothingMapped, unmentioned)
}

// firstFile returns the path of a file that is wanted, below directories that are, or "" if it finds none.
func firstFile(dir string, wanted func(name string, isDir bool) bool) (found string) {
	// A directory that cannot be read fails the snapshot itself, if it matters.
	_ = filepath.WalkDir(dir, func(whole string, entry fs.DirEntry, _ error) error {
		name := strings.TrimPrefix(whole, dir+"/")
		switch {
		case whole == dir:
		case entry.IsDir() && !wanted(name, true):
			return fs.SkipDir
		case entry.IsDir(), entry.Type()&^fs.ModeSymlink != 0: // no snapshot has a socket or a FIFO
		case wanted(name, false):
			found = name
			return fs.SkipAll
		}
		return nil
	})
	return found
}
