package state

import (
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"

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

// covers reports whether a mapping has all that is in a directory, but for its excludes.
func (v *vault) covers(dir string) bool {
	return slices.ContainsFunc(v.Mappings, func(m config.Mapping) bool {
		return len(m.Include) == 0 && (m.Path == "." || m.Path == dir)
	})
}

// checkMappings looks for a mistyped path or pattern, if dir has a file of which no mapping speaks.
// It fails if a snapshot of dir would be empty, and otherwise notes the mappings that match nothing.
func (v *vault) checkMappings(dir string) error {
	uploads := slices.DeleteFunc(slices.Clone(v.Mappings), func(m config.Mapping) bool { return m.Direction == config.Download })
	if v.covers(".") || len(uploads) == 0 {
		return nil
	}
	var idle []config.Mapping
	for _, m := range uploads {
		if firstFile(dir, m.Matches) != "" {
			v.matches.noteMatch(m)
		} else {
			idle = append(idle, m)
		}
	}
	if len(idle) == 0 {
		return nil
	}
	unmentioned := firstFile(dir, func(name string, isDir bool) bool {
		if isDir {
			return !v.covers(name)
		}
		return !v.mentions(name) && !isDraft(path.Base(name))
	})
	switch {
	case unmentioned == "":
	case len(idle) == len(uploads):
		return fmt.Errorf("%w, such as %q, so its snapshot would be empty; correct sync.mappings, or add a mapping that excludes such files", ErrNothingMapped, unmentioned)
	default:
		v.matches.noteMisses(idle, unmentioned)
	}
	return nil
}

// mappingMatches remembers which of a pool's mappings have matched a file of any tenant since they were loaded.
type mappingMatches struct {
	pool string
	log  *slog.Logger

	mu      sync.Mutex
	matched map[string]bool
	// missed has a warning for each mapping that has only missed.
	missed map[string]config.Fault
}

func newMappingMatches(pool string, log *slog.Logger) *mappingMatches {
	return &mappingMatches{pool: pool, log: log, matched: map[string]bool{}, missed: map[string]config.Fault{}}
}

func describeMapping(m config.Mapping) string {
	if len(m.Include) == 0 {
		return fmt.Sprintf("the mapping of %q", m.Path)
	}
	return fmt.Sprintf("the mapping of %q in %q", m.Include, m.Path)
}

func (s *mappingMatches) noteMatch(m config.Mapping) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.matched[describeMapping(m)] = true
	delete(s.missed, describeMapping(m))
}

// noteMisses is told of mappings that match none of a tenant's files, and of one file that is in no snapshot.
func (s *mappingMatches) noteMisses(mappings []config.Mapping, leftOut string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, m := range mappings {
		name := describeMapping(m)
		if _, told := s.missed[name]; told || s.matched[name] {
			continue
		}
		s.missed[name] = config.Fault{
			Severity: config.Warning, Place: "the workload " + s.pool + ": sync.mappings",
			Problem: fmt.Sprintf("%s has matched no file so far, and no mapping has %q", name, leftOut),
			Fix:     "correct it if it is mistyped", Effect: "such files are in no snapshot, and go when a local copy is evicted",
		}
		s.missed[name].Log(s.log)
	}
}

func (s *mappingMatches) faults() (faults config.Faults) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(s.missed)) {
		faults = append(faults, s.missed[name])
	}
	return faults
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
