package config

import (
	"errors"
	"fmt"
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

const keptInForce = "its last good version stays in force"

// These warnings say why a file that was loaded earlier is not in the folder any more, and when its claims end.
var (
	errFileMissing = warningWithEffect(fmt.Sprintf("the file is gone, and its claims end after %s", fileGrace),
		"put it back, unless you meant to delete it", keptInForce)
	errFolderEmpty = warningWithEffect(fmt.Sprintf("the workloads' folder is empty, as a mount point would be, and the claims end after %s", emptyFolderGrace),
		"mount it or put it back, unless you meant to delete its files", keptInForce)
	errFolderUnavailable = warningWithEffect("the workloads' folder is missing or cannot be read",
		"put it back, or to delete all workloads, make an empty one", keptInForce)
)

// addMissing adds to found each missing file that has a last good version and whose
// grace period has not ended, and records when each was first missed. readable says
// whether the folder could be read. While it cannot, no grace period runs.
func (f *Folder) addMissing(found listing, readable bool) {
	why, grace := errFileMissing, fileGrace
	folder, err := os.Stat(f.Dir)
	switch {
	case !readable || err != nil:
		why = errFolderUnavailable
	case len(found) > 0:
		f.lastFolder = folder
	case !os.SameFile(folder, f.lastFolder): // after a restart there is no earlier folder to compare with
		why, grace = errFolderEmpty, emptyFolderGrace
	}

	since := map[string]time.Time{}
	for name := range f.LastGood {
		if _, listed := found[name]; listed {
			continue
		}
		// The files of an earlier Dir stay only until the new one can be read.
		ours := filepath.Dir(name) == filepath.Clean(f.Dir)
		if errors.Is(why, errFolderUnavailable) && (ours || f.files != nil) {
			found[name] = fileVersion{missing: why}
		} else if ours {
			first, missedBefore := f.missingSince[name]
			if !missedBefore {
				first = time.Now()
			}
			since[name] = first
			if time.Since(first) < grace {
				found[name] = fileVersion{missing: why}
			}
		}
	}
	f.missingSince = since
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

// hasUnusableMissingFile reports whether any file that the listing marks as missing has a last good text that
// now gives errors. Unchanged text can do so if it names a seed directory that vanished with the file.
func (f *Folder) hasUnusableMissingFile(now listing) bool {
	for name, v := range now {
		if v.missing == nil {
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
		if _, known := f.files[name]; !known && file.good != nil && now[name].missing == nil {
			added[name] = file.good
		}
	}
	for name, file := range files {
		if now[name].missing != nil && file.good != nil && clashError(file.good, added) != nil {
			names = append(names, name)
		}
	}
	return names
}
