package config

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Folder follows a folder of workload files. It compares what is there with
// what was, which unlike notifications holds through renames and symlink swaps.
type Folder struct {
	Dir      string
	Defaults Sleep

	read, seen listing // at the last load, and at the last look
	files      map[string]folderFile
}

type folderFile struct {
	// good is the last version without errors.
	good   *Workload
	faults Faults
}

// listing has nil for a file that cannot be examined.
type listing map[string]fs.FileInfo

func sameVersion(a, b fs.FileInfo) bool {
	if a == nil || b == nil {
		return a == b
	}
	return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime()) && a.Mode() == b.Mode()
}

func (f *Folder) list() (listing, error) {
	entries, err := os.ReadDir(f.Dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	found := listing{}
	for _, entry := range entries {
		name := entry.Name()
		if ext := strings.ToLower(filepath.Ext(name)); (ext == ".yaml" || ext == ".yml") && name[0] != '.' {
			path := filepath.Join(f.Dir, name)
			found[path], _ = os.Stat(path) // loading it reports the cause
		}
	}
	return found, nil
}

// Changed reports whether there is something new to load. A change counts once
// two looks in a row agree, so that a file caught in mid-save does not.
func (f *Folder) Changed() bool {
	now, err := f.list()
	settled := err == nil && maps.EqualFunc(now, f.seen, sameVersion)
	f.seen = now
	return settled && !maps.EqualFunc(now, f.read, sameVersion)
}

// Load returns the workloads in force. A file with errors keeps its last good
// version; of two that claim one id or route, the first by name wins.
func (f *Folder) Load() (workloads []*Workload, faults Faults) {
	if now, err := f.list(); err != nil {
		faults = Faults{{Severity: Error, Place: f.Dir, Problem: err.Error(), Fix: "name a folder that dormouse can read"}}
	} else {
		f.update(now)
	}
	owners := map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(f.files)) {
		file := f.files[name]
		if faults = append(faults, file.faults...); file.good == nil {
			continue
		}
		wanted := []string{"the id " + file.good.ID}
		if file.good.Route != nil {
			wanted = append(wanted, "the route "+file.good.Route.String())
		}
		if i := slices.IndexFunc(wanted, func(what string) bool { return owners[what] != "" }); i >= 0 {
			faults = append(faults, Fault{
				Severity: Error, Place: name, Problem: fmt.Sprintf("%s has %s too", owners[wanted[i]], wanted[i]),
				Fix: "give one of them another", Effect: "the file is skipped",
			})
			continue
		}
		for _, what := range wanted {
			owners[what] = name
		}
		workloads = append(workloads, file.good)
	}
	return workloads, faults
}

func (f *Folder) update(now listing) {
	files := map[string]folderFile{}
	for name, info := range now {
		file, known := f.files[name]
		if !known || !sameVersion(info, f.read[name]) {
			w, faults := LoadWorkload(name, f.Defaults)
			effect := "the file is skipped"
			if w != nil {
				file.good = w
			} else if file.good != nil {
				effect = "its last good version stays in force"
			}
			file.faults = faults.of("", effect)
		}
		files[name] = file
	}
	f.files, f.read = files, now
}
