package config

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"
)

// Dropping a workload ends all of its claims, so a [Folder] waits for a missing file in case it comes back.
const (
	// fileGrace is how long it waits for a file that is missing from the folder.
	fileGrace = 7 * time.Second
	// emptyFolderGrace is how long it waits if another, empty folder has replaced the
	// file's folder, as happens when a filesystem is unmounted.
	emptyFolderGrace = 20 * time.Second
)

// missingReason says why a file that was loaded earlier is not in the folder any more.
type missingReason int

const (
	notMissing missingReason = iota
	fileMissing
	folderEmpty
	folderUnavailable
)

// warning returns the warning that says why the file is missing, and when its claims end.
func (m missingReason) warning() error {
	problem := fmt.Sprintf("the file is gone, and its claims end after %s", fileGrace)
	fix := "put it back, unless you meant to delete it"
	switch m {
	case folderEmpty:
		problem = fmt.Sprintf("the workloads' folder is empty, as a mount point would be, and the claims end after %s", emptyFolderGrace)
		fix = "mount it or put it back, unless you meant to delete its files"
	case folderUnavailable:
		problem = "the workloads' folder is missing or cannot be read"
		fix = "put it back, or to delete all workloads, make an empty one"
	default:
	}
	return warningWithEffect(problem, fix, "its last good version stays in force")
}

// missingFiles is what a Folder remembers in order to wait for missing files.
type missingFiles struct {
	// folder is the directory in which files were last found.
	folder fs.FileInfo
	// since maps the path of each missing file to when it was first found missing from a readable folder.
	since map[string]time.Time
}

// addMissing adds to found each missing file that has a last good version and whose
// grace period has not ended. readable says whether the folder could be read.
func (f *Folder) addMissing(found listing, readable bool) {
	why, grace := fileMissing, fileGrace
	folder, err := os.Stat(f.Dir)
	switch {
	case !readable || err != nil:
		why = folderUnavailable
	case len(found) > 0:
		f.missing.folder = folder
	case !os.SameFile(folder, f.missing.folder): // after a restart there is no earlier folder to compare with
		why, grace = folderEmpty, emptyFolderGrace
	}

	since := map[string]time.Time{}
	for name := range f.LastGood {
		if _, listed := found[name]; listed {
			continue
		}
		// The files of an earlier Dir stay only until the new one can be read.
		ours := filepath.Dir(name) == filepath.Clean(f.Dir)
		if why == folderUnavailable && (ours || f.files != nil) {
			found[name] = fileVersion{missing: why}
		} else if ours {
			first, missedBefore := f.missing.since[name]
			if !missedBefore {
				first = time.Now()
			}
			since[name] = first
			if time.Since(first) < grace {
				found[name] = fileVersion{missing: why}
			}
		}
	}
	f.missing.since = since
}

// awaitUsable lists the folder again, for up to fileGrace, while a missing file's last good version
// does not parse, as when it names a seed in the same folder. It returns the last listing.
func (f *Folder) awaitUsable(now listing) listing {
	const interval = 200 * time.Millisecond
	deadline := time.Now().Add(fileGrace)
	for f.hasUnusableMissingFile(now) && time.Now().Before(deadline) {
		time.Sleep(interval)
		now = f.list()
	}
	return now
}

// hasUnusableMissingFile reports whether the listing has a missing file whose last good version no longer parses.
func (f *Folder) hasUnusableMissingFile(now listing) bool {
	for name, v := range now {
		if v.missing == notMissing {
			continue
		}
		if w, _ := f.parse(name, fileVersion{content: string(f.LastGood[name])}); w == nil {
			return true
		}
	}
	return false
}

// renamedFiles returns the paths of the missing files whose id or route has
// appeared in a new file. There is no use in waiting for them.
func (f *Folder) renamedFiles(now listing, files map[string]folderFile) (names []string) {
	added := map[string]*Workload{}
	for name, file := range files {
		if _, known := f.files[name]; !known && file.good != nil && now[name].missing == notMissing {
			added[name] = file.good
		}
	}
	for name, file := range files {
		if now[name].missing != notMissing && file.good != nil && clashError(file.good, added) != nil {
			names = append(names, name)
		}
	}
	return names
}
