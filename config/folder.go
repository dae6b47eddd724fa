package config

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
)

// Folder follows a folder of workload files. It compares what is there with
// what was, which unlike notifications holds through renames and symlink swaps.
type Folder struct {
	// Dir and Defaults may be changed between calls.
	Dir      string
	Defaults Sleep
	// InCluster refuses the workloads that [Workload.ClusterFaults] finds fault with.
	InCluster bool
	// AwaitMissing keeps a workload in force while its folder is missing, and for a few
	// seconds after its file has vanished. The first load may then wait as long.
	AwaitMissing bool
	// LastGood has the text of each file's last good version, by its path. A load replaces
	// the map. The first falls back on what the caller has kept of an earlier process's.
	LastGood map[string][]byte

	applied    Sleep   // the defaults at the last load
	read, seen listing // at the last load, and at the last look
	// due is set while seen is what the next load is to take.
	due     bool
	files   map[string]folderFile
	inForce map[string]*Workload
	absence absence
}

type folderFile struct {
	// good is the last version without errors.
	good   *Workload
	faults Faults
}

// listing has each file by its path, and the folder itself if that cannot be read.
type listing map[string]version

// version holds the content, since an edit may leave size, time and inode as they were.
type version struct {
	content    string
	modified   int64
	unreadable string
	// missing is set for a file that is waited for.
	missing missing
}

func versionOf(path string) version {
	info, err := os.Stat(path)
	if err != nil {
		return version{unreadable: err.Error()}
	} else if !info.Mode().IsRegular() { // opening a pipe would hold up every workload
		return version{unreadable: "this is not a regular file"}
	}
	data, err := readFile(path)
	if m, ok := errors.AsType[*mistake](err); ok {
		return version{unreadable: m.problem}
	}
	return version{content: string(data), modified: info.ModTime().UnixNano()}
}

func (f *Folder) list() listing {
	entries, err := os.ReadDir(f.Dir)
	found := listing{}
	unreadable := err != nil && !errors.Is(err, fs.ErrNotExist)
	if unreadable {
		entries, found[f.Dir] = nil, version{unreadable: err.Error()}
	}
	for _, entry := range entries {
		name := entry.Name()
		if ext := strings.ToLower(filepath.Ext(name)); (ext == ".yaml" || ext == ".yml") && name[0] != '.' {
			path := filepath.Join(f.Dir, name)
			found[path] = versionOf(path)
		}
	}
	if unreadable || f.AwaitMissing {
		f.addMissing(found, err == nil)
	}
	return found
}

// Changed reports whether there is something new to load. A change counts once
// two looks in a row agree, so that a file caught in mid-save does not.
func (f *Folder) Changed() bool {
	now := f.list()
	f.due = f.seen != nil && maps.Equal(now, f.seen) && (!maps.Equal(now, f.read) || f.outdated(now))
	f.seen = now
	return f.due
}

func (f *Folder) redefaulted() bool { return !reflect.DeepEqual(f.Defaults, f.applied) }

// outdated reports whether files that are as they were would now read otherwise:
// by other defaults, or since a fault has been put right outside its file, as by making a seed.
func (f *Folder) outdated(now listing) bool {
	for name, file := range f.files {
		switch v, listed := now[name]; {
		case listed && f.redefaulted():
			return true
		case listed && file.faults.HasErrors():
			if w, _ := f.parse(name, v); w != nil {
				return true
			}
		}
	}
	return false
}

func (f *Folder) parse(name string, v version) (*Workload, Faults) {
	if v.missing != notMissing {
		return nil, faultsOf(name, v.missing.warning())
	}
	if v.unreadable != "" {
		return nil, faultsOf(name, wrong(v.unreadable, "check the path and its permissions"))
	}
	root, err := parseFile(name, []byte(v.content))
	if err != nil {
		return nil, faultsOf(name, err)
	}
	w, faults := readWorkload(name, root, f.Defaults)
	if w != nil && f.InCluster {
		if refusals := w.ClusterFaults(); refusals != nil {
			return nil, append(faults, refusals...)
		}
	}
	return w, faults
}

// Load returns the workloads in force. A file with errors keeps its last good
// version. Of two that want one id or route, the one that has it keeps it, or
// else the first by name gets it.
func (f *Folder) Load() (workloads []*Workload, faults Faults) {
	now := f.seen // not what has begun to be saved since
	if !f.due {
		now = f.list()
	}
	if f.files == nil && f.AwaitMissing {
		now = f.awaitUsable(now)
	}
	if folder, failed := now[f.Dir]; failed {
		faults = faultsOf(f.Dir, wrong(folder.unreadable, "name a folder that dormouse can read"))
	}
	f.update(now)
	f.read, f.due = now, false

	// Without its extension, a file sorts before the copies that are named after it.
	stem := func(name string) string { return strings.TrimSuffix(name, filepath.Ext(name)) }
	names := slices.SortedFunc(maps.Keys(f.files), func(a, b string) int {
		return cmp.Or(cmp.Compare(stem(a), stem(b)), cmp.Compare(a, b))
	})
	f.settle(names)
	for _, name := range names {
		file, effect := f.files[name], "the file is skipped"
		if w := f.inForce[name]; w != nil {
			workloads, effect = append(workloads, w), "its last good version stays in force"
		}
		found := slices.Clone(file.faults)
		if file.good != f.inForce[name] {
			found = append(found, faultsOf(name, clash(file.good, f.inForce))...)
		}
		faults = append(faults, found.of("", effect)...)
	}
	return workloads, faults
}

func (f *Folder) update(now listing) {
	files, texts := map[string]folderFile{}, map[string][]byte{}
	for name, v := range now {
		if name == f.Dir {
			continue
		}
		file, known := f.files[name]
		text := f.LastGood[name]
		if !known || v != f.read[name] || f.redefaulted() || file.faults.HasErrors() {
			w, faults := f.parse(name, v)
			if w != nil {
				text = []byte(v.content)
			} else if file.good == nil && text != nil {
				w, _ = f.parse(name, version{content: string(text)}) // the faults to mend are those of the file as it is
			}
			file = folderFile{cmp.Or(w, file.good), faults}
		}
		if files[name] = file; text != nil {
			texts[name] = text
		}
	}
	for _, name := range f.renamed(now, files) {
		delete(files, name)
		delete(texts, name)
	}
	f.files, f.LastGood, f.applied = files, texts, f.Defaults
}

// settle puts each file's good version in force, unless it clashes with another that is.
func (f *Folder) settle(names []string) {
	wanted := map[string]*Workload{}
	for name, file := range f.files {
		if file.good != nil {
			wanted[name] = file.good
		}
	}
	// Those that clash with no other's wish go first, which lets two files trade routes.
	next, waiting := map[string]*Workload{}, []string(nil)
	for _, name := range names {
		if w := wanted[name]; w != nil && clash(w, wanted) == nil {
			next[name] = w
		} else if w != nil {
			waiting = append(waiting, name)
		}
	}
	for _, name := range waiting {
		if old := f.inForce[name]; old != nil && clash(old, next) == nil {
			next[name] = old
		}
	}
	for moved := true; moved; {
		moved = false
		for _, name := range waiting {
			if w := wanted[name]; next[name] != w && clash(w, next) == nil {
				next[name], moved = w, true
			}
		}
	}
	f.inForce = next
}

// clash says which of the others has a workload's id or route.
func clash(w *Workload, others map[string]*Workload) error {
	for _, name := range slices.Sorted(maps.Keys(others)) {
		const fix = "give one of them another"
		switch other := others[name]; {
		case name == w.File:
		case other.ID == w.ID:
			return wrong(fmt.Sprintf("%s has the id %s too", name, w.ID), fix)
		case other.Route != nil && w.Route != nil && other.Route.String() == w.Route.String():
			return wrong(fmt.Sprintf("%s has the route %s too", name, w.Route), fix)
		}
	}
	return nil
}
