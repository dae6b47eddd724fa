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

// isDownloadOnly reports whether a mapping only brings plain files in, so that its files are in no snapshot.
func isDownloadOnly(m config.Mapping) bool { return m.Direction == config.Download }

// belongsInSnapshots reports whether a path in the state is uploaded: a mapping that uploads matches it, and it is
// not one of our temporary files.
func (s *poolStorage) belongsInSnapshots(name string, isDir bool) bool {
	return (isDir || !isTempName(path.Base(name))) && slices.ContainsFunc(s.Mappings, func(m config.Mapping) bool {
		return !isDownloadOnly(m) && m.Matches(name, isDir)
	})
}

// isMentionedByMapping reports whether some mapping would match a file if its direction and its excludes were ignored.
func (s *poolStorage) isMentionedByMapping(name string) bool {
	return slices.ContainsFunc(s.Mappings, func(m config.Mapping) bool {
		m.Exclude = nil
		return m.Matches(name, false)
	})
}

// isCoveredByMapping reports whether some mapping matches all that is in a directory, apart from its excludes.
func (s *poolStorage) isCoveredByMapping(dir string) bool {
	return slices.ContainsFunc(s.Mappings, func(m config.Mapping) bool {
		return len(m.Include) == 0 && (m.Path == "." || m.Path == dir)
	})
}

// checkMappings looks for a mistyped path or pattern, if the state in dir has a file that no mapping mentions. It fails if a
// snapshot of dir would then be empty, and otherwise records a warning for each uploading mapping that has never matched a file.
func (s *poolStorage) checkMappings(dir string) error {
	uploads := slices.DeleteFunc(slices.Clone(s.Mappings), isDownloadOnly)
	if s.isCoveredByMapping(".") || len(uploads) == 0 {
		return nil
	}
	var unmatched []config.Mapping
	for _, m := range uploads {
		if firstFile(dir, m.Matches) != "" {
			s.matches.recordMatch(m)
		} else {
			unmatched = append(unmatched, m)
		}
	}
	if len(unmatched) == 0 {
		return nil
	}
	unmentioned := firstFile(dir, func(name string, isDir bool) bool {
		if isDir {
			return !s.isCoveredByMapping(name)
		}
		return !s.isMentionedByMapping(name) && !isTempName(path.Base(name))
	})
	switch {
	case unmentioned == "":
	case len(unmatched) == len(uploads):
		return fmt.Errorf("%w, such as %q, so its snapshot would be empty; correct sync.mappings, or add a mapping that excludes such files", ErrNothingMapped, unmentioned)
	default:
		s.matches.recordMisses(unmatched, unmentioned)
	}
	return nil
}

// mappingMatches remembers which of a pool's mappings have matched a file of any tenant since they were loaded.
type mappingMatches struct {
	pool string
	log  *slog.Logger

	mu      sync.Mutex
	matched map[string]bool
	// missed has a warning for each mapping that has matched nothing, while some file was in no mapping.
	missed map[string]config.Fault
}

// describeMapping names a mapping in a message. The text is also its key in a mappingMatches.
func describeMapping(m config.Mapping) string {
	if len(m.Include) == 0 {
		return fmt.Sprintf("the mapping of %q", m.Path)
	}
	return fmt.Sprintf("the mapping of %q in %q", m.Include, m.Path)
}

// recordMatch records that a mapping has matched a file, and withdraws any warning about it.
func (mm *mappingMatches) recordMatch(m config.Mapping) {
	mm.mu.Lock()
	defer mm.mu.Unlock()
	mm.matched[describeMapping(m)] = true
	delete(mm.missed, describeMapping(m))
}

// recordMisses records and logs a warning for each of mappings, which match none of a tenant's files, unless it
// has matched a file before or has a warning already. leftOut is an example of a file that is in no snapshot.
func (mm *mappingMatches) recordMisses(mappings []config.Mapping, leftOut string) {
	mm.mu.Lock()
	defer mm.mu.Unlock()
	for _, m := range mappings {
		name := describeMapping(m)
		if _, warned := mm.missed[name]; warned || mm.matched[name] {
			continue
		}
		mm.missed[name] = config.Fault{
			Severity: config.Warning, Place: "the workload " + mm.pool + ": sync.mappings",
			Problem: fmt.Sprintf("%s has matched no file so far, and no mapping has %q", name, leftOut),
			Fix:     "correct it if it is mistyped", Effect: "such files are in no snapshot, and go when a local copy is evicted",
		}
		mm.missed[name].Log(mm.log)
	}
}

// faults returns the present warnings, sorted by mapping.
func (mm *mappingMatches) faults() (faults config.Faults) {
	mm.mu.Lock()
	defer mm.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(mm.missed)) {
		faults = append(faults, mm.missed[name])
	}
	return faults
}

// firstFile returns the relative path of the first file or symlink under dir that wanted accepts, or "" if there
// is none. It enters only the directories that wanted accepts.
func firstFile(dir string, wanted func(name string, isDir bool) bool) (found string) {
	// A directory that cannot be read fails the snapshot itself, if it matters.
	_ = filepath.WalkDir(dir, func(fullPath string, entry fs.DirEntry, _ error) error {
		name := strings.TrimPrefix(fullPath, dir+"/")
		switch {
		case fullPath == dir:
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
