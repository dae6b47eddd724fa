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
	"time"
)

// Folder loads a folder of workload files, and detects changes to them. It compares their content
// between calls, which unlike file notifications also works across renames and symlink swaps.
type Folder struct {
	// Dir is the folder, and Defaults are the sleep settings that its workloads start
	// from. Both may be changed between calls.
	Dir      string
	Defaults Sleep
	// InCluster rejects each workload for which [Workload.ClusterFaults] returns errors.
	InCluster bool
	// AwaitMissing keeps a workload in force while the folder is missing, and for a few seconds after
	// the workload's file has vanished. The first [Folder.Load] may then block for as long.
	AwaitMissing bool
	// LastGood maps the path of each file to the text of its last version without
	// errors. Each load replaces the map. A caller may fill it in from an earlier
	// process before the first load, which then falls back on those texts.
	LastGood map[string][]byte

	applied    Sleep   // the defaults at the last load
	read, seen listing // the listings at the last Load, and at the last call of Changed
	// changed is set from when Changed reports true until the next Load, which then loads seen.
	changed bool
	files   map[string]folderFile
	inForce map[string]*Workload // by path

	// lastFolder is the directory in which files were last found.
	lastFolder fs.FileInfo
	// missingSince maps the path of each missing file to when it was first found missing from a readable folder.
	missingSince map[string]time.Time
}

// folderFile is the result of parsing one workload file.
type folderFile struct {
	// good is the file's last version without errors, and faults are those of its present version.
	good   *Workload
	faults Faults
}

// listing maps the path of each workload file to its version. If the folder cannot be read, its own path is a key too.
type listing map[string]fileVersion

// list reads the folder's YAML files that are not hidden. A folder that does not exist counts as
// empty. If the folder is unreadable or AwaitMissing is set, it adds the missing files that are still
// awaited, and starts the grace period of those that have just vanished.
func (f *Folder) list() listing {
	entries, err := os.ReadDir(f.Dir)
	found := listing{}
	unreadable := err != nil && !errors.Is(err, fs.ErrNotExist)
	if unreadable {
		entries = nil
		found[f.Dir] = fileVersion{unreadable: err.Error()}
	}
	for _, entry := range entries {
		name := entry.Name()
		if ext := strings.ToLower(filepath.Ext(name)); (ext == ".yaml" || ext == ".yml") && name[0] != '.' {
			path := filepath.Join(f.Dir, name)
			found[path] = readVersion(path)
		}
	}
	if unreadable || f.AwaitMissing {
		f.addMissing(found, err == nil)
	}
	return found
}

// Changed reports whether [Folder.Load] would load something new. A change counts only when two calls in a row have seen the
// same files, so that a half-saved file does not count. After it has reported true, Load uses the files as this call saw them.
func (f *Folder) Changed() bool {
	now := f.list()
	f.changed = f.seen != nil && maps.Equal(now, f.seen) && (!maps.Equal(now, f.read) || f.wouldParseDifferently(now))
	f.seen = now
	return f.changed
}

func (f *Folder) defaultsChanged() bool { return !reflect.DeepEqual(f.Defaults, f.applied) }

// wouldParseDifferently reports whether unchanged files would give another result if
// they were parsed again: because the defaults have changed, or because an error was
// fixed outside its file, as by creating a seed directory.
func (f *Folder) wouldParseDifferently(now listing) bool {
	for name, file := range f.files {
		switch v, listed := now[name]; {
		case listed && f.defaultsChanged():
			return true
		case listed && file.faults.HasErrors():
			if w, _ := f.parse(name, v); w != nil {
				return true
			}
		}
	}
	return false
}

// parse returns the workload in one version of the file called name, or nil if that version is missing,
// is unreadable or has errors. If InCluster is set, those of [Workload.ClusterFaults] count too.
func (f *Folder) parse(name string, v fileVersion) (*Workload, Faults) {
	if v.missing != nil {
		return nil, faultsOf(name, v.missing)
	}
	if v.unreadable != "" {
		return nil, faultsOf(name, invalid(v.unreadable, unreadableFix))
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

// Load reads the folder, and returns the workloads in force and the faults of all files. A file
// with errors keeps its last good version in force. If two files have the same id or route, the
// file that already has it in force keeps it; otherwise the first by name gets it.
func (f *Folder) Load() (workloads []*Workload, faults Faults) {
	now := f.seen // reading again might catch a file that is half saved
	if !f.changed {
		now = f.list()
	}
	if f.files == nil && f.AwaitMissing {
		now = f.awaitUsable(now)
	}
	if folder, failed := now[f.Dir]; failed {
		faults = faultsOf(f.Dir, invalid(folder.unreadable, "name a folder that dormouse can read"))
	}
	f.parseChanged(now)
	f.read = now
	f.changed = false

	// Without its extension, a file sorts before the copies that are named after it.
	stem := func(name string) string { return strings.TrimSuffix(name, filepath.Ext(name)) }
	names := slices.SortedFunc(maps.Keys(f.files), func(a, b string) int {
		return cmp.Or(cmp.Compare(stem(a), stem(b)), cmp.Compare(a, b))
	})
	f.resolveClashes(names)
	for _, name := range names {
		file, effect := f.files[name], "the file is skipped"
		if w := f.inForce[name]; w != nil {
			workloads = append(workloads, w)
			effect = keptInForce
		}
		found := slices.Clone(file.faults)
		if file.good != f.inForce[name] {
			found = append(found, faultsOf(name, clashError(file.good, f.inForce))...)
		}
		faults = append(faults, found.setServiceAndEffect("", effect)...)
	}
	return workloads, faults
}

// parseChanged brings files and LastGood up to date with the listing. It parses the files that are
// new, have changed or had errors, and all files if the defaults have changed. A file with errors
// keeps its last good version, and a missing file that seems to have been renamed is dropped.
func (f *Folder) parseChanged(now listing) {
	files, texts := map[string]folderFile{}, map[string][]byte{}
	for name, v := range now {
		if name == f.Dir {
			continue
		}
		file, known := f.files[name]
		text := f.LastGood[name]
		if !known || v != f.read[name] || f.defaultsChanged() || file.faults.HasErrors() {
			w, faults := f.parse(name, v)
			if w != nil {
				text = []byte(v.content)
			} else if file.good == nil && text != nil {
				w, _ = f.parse(name, fileVersion{content: string(text)}) // the faults to report are those of the file's present version
			}
			file = folderFile{cmp.Or(w, file.good), faults}
		}
		files[name] = file
		if text != nil {
			texts[name] = text
		}
	}
	for _, name := range f.renamedFiles(now, files) {
		delete(files, name)
		delete(texts, name)
	}
	f.files, f.LastGood = files, texts
	f.applied = f.Defaults
}

// resolveClashes sets inForce to the good version of each named file, unless that
// version has the id or route of another workload in force. Such a file keeps its
// earlier version if it can. Earlier names take precedence.
func (f *Folder) resolveClashes(names []string) {
	wanted := map[string]*Workload{}
	for name, file := range f.files {
		if file.good != nil {
			wanted[name] = file.good
		}
	}
	// Files that clash with no other file's new version go first, which lets two files swap their routes.
	next, waiting := map[string]*Workload{}, []string(nil)
	for _, name := range names {
		if w := wanted[name]; w != nil && clashError(w, wanted) == nil {
			next[name] = w
		} else if w != nil {
			waiting = append(waiting, name)
		}
	}
	for _, name := range waiting {
		if old := f.inForce[name]; old != nil && clashError(old, next) == nil {
			next[name] = old
		}
	}
	for moved := true; moved; {
		moved = false
		for _, name := range waiting {
			if w := wanted[name]; next[name] != w && clashError(w, next) == nil {
				next[name], moved = w, true
			}
		}
	}
	f.inForce = next
}

// clashError returns an error that names the first of the other workloads with the same id or route as
// w, or nil if there is none. others is keyed by path, and the entry for w's own file is skipped.
func clashError(w *Workload, others map[string]*Workload) error {
	for _, name := range slices.Sorted(maps.Keys(others)) {
		const fix = "give one of them another"
		switch other := others[name]; {
		case name == w.File:
		case other.ID == w.ID:
			return invalid(fmt.Sprintf("%s has the id %s too", name, w.ID), fix)
		case other.Route != nil && w.Route != nil && other.Route.String() == w.Route.String():
			return invalid(fmt.Sprintf("%s has the route %s too", name, w.Route), fix)
		}
	}
	return nil
}
