package config

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"
)

// To drop a workload ends all of its claims, so a [Folder] waits for a file that may come back.
const (
	// fileGrace is how long it waits for a file.
	fileGrace = 7 * time.Second
	// emptyFolderGrace is how long it waits if an empty folder has taken the place of the file's, as a mount point does.
	emptyFolderGrace = 20 * time.Second
)

// missing says why a file that was loaded is not in a listing.
type missing int

const (
	notMissing missing = iota
	fileMissing
	folderEmpty
	folderAway
)

func (m missing) warning() error {
	problem := fmt.Sprintf("the file is gone, and its claims end after %s", fileGrace)
	fix := "put it back, unless you meant to delete it"
	switch m {
	case folderEmpty:
		problem = fmt.Sprintf("the workloads' folder is empty, as a mount point would be, and the claims end after %s", emptyFolderGrace)
		fix = "mount it or put it back, unless you meant to delete its files"
	case folderAway:
		problem = "the workloads' folder is missing or cannot be read"
		fix = "put it back, or to delete all workloads, make an empty one"
	default:
	}
	return &mistake{severity: Warning, problem: problem, fix: fix, reading: "its last good version stays in force"}
}

// absence is what a Folder remembers in order to wait for missing files.
type absence struct {
	// folder is the directory in which files were last found.
	folder fs.FileInfo
	// since has when each file was first missed in a folder that could be read.
	since map[string]time.Time
}

// addMissing adds to a listing the files with a good version that are still waited for.
func (f *Folder) addMissing(found listing, readable bool) {
	why, grace := fileMissing, fileGrace
	folder, err := os.Stat(f.Dir)
	switch {
	case !readable || err != nil:
		why = folderAway
	case len(found) > 0:
		f.absence.folder = folder
	case !os.SameFile(folder, f.absence.folder): // after a restart, nothing shows that it is the same
		why, grace = folderEmpty, emptyFolderGrace
	}

	since := map[string]time.Time{}
	for name := range f.LastGood {
		if _, listed := found[name]; listed {
			continue
		}
		// The files of an earlier Dir stay only until the new one can be read.
		ours := filepath.Dir(name) == filepath.Clean(f.Dir)
		if why == folderAway && (ours || f.files != nil) {
			found[name] = version{missing: why}
		} else if ours {
			first, missedBefore := f.absence.since[name]
			if !missedBefore {
				first = time.Now()
			}
			since[name] = first
			if time.Since(first) < grace {
				found[name] = version{missing: why}
			}
		}
	}
	f.absence.since = since
}

// awaitUsable holds the first load up while a missing file's last good version
// cannot stand in for it, as when that names a seed in the same folder.
func (f *Folder) awaitUsable(now listing) listing {
	const pause = 200 * time.Millisecond
	deadline := time.Now().Add(fileGrace)
	for f.lacksStandIn(now) && time.Now().Before(deadline) {
		time.Sleep(pause)
		now = f.list()
	}
	return now
}

func (f *Folder) lacksStandIn(now listing) bool {
	for name, v := range now {
		if v.missing == notMissing {
			continue
		}
		if w, _ := f.parse(name, version{content: string(f.LastGood[name])}); w == nil {
			return true
		}
	}
	return false
}

// renamed returns the missing files whose id or route a new file has. There is no use in waiting for those.
func (f *Folder) renamed(now listing, files map[string]folderFile) (names []string) {
	added := map[string]*Workload{}
	for name, file := range files {
		if _, known := f.files[name]; !known && file.good != nil && now[name].missing == notMissing {
			added[name] = file.good
		}
	}
	for name, file := range files {
		if now[name].missing != notMissing && file.good != nil && clash(file.good, added) != nil {
			names = append(names, name)
		}
	}
	return names
}
