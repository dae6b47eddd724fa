package state

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"dormouse/internal/durable"
	"dormouse/internal/state/disk"
	"dormouse/internal/store"
)

// cacheDir is the path of a tenant's cache directory. That has the tenant's
// metadata files and, while no container has it, the local copy of its state.
type cacheDir string

// tenantsDir returns the directory under which all cache directories are, by pool and tenant.
func (l Local) tenantsDir() string { return filepath.Join(l.Dir, "tenants") }

// cacheDir returns the path of a tenant's cache directory, which may not exist.
func (l Local) cacheDir(key store.Key) cacheDir {
	return cacheDir(filepath.Join(l.tenantsDir(), escape(key.Pool), escape(key.Tenant)))
}

func (d cacheDir) path(name string) string { return filepath.Join(string(d), name) }

// stateDir returns the subdirectory for the local copy.
func (d cacheDir) stateDir() string { return d.path("state") }

// hasState reports whether the local copy is in the cache directory. If that cannot be told, it reports true.
func (d cacheDir) hasState() bool { return mayExist(d.stateDir()) }

// remove deletes metadata files, one after another and durably. A file that is missing is no error.
func (d cacheDir) remove(files ...string) error {
	for _, name := range files {
		err := os.Remove(d.path(name))
		if err == nil {
			err = durable.SyncDir(string(d))
		}
		if ignoreMissing(err) != nil {
			return err
		}
	}
	return nil
}

// makeCacheDir creates a cache directory and syncs the directories above
// it, so that a power cut cannot lose the files that are put in it.
func (l Local) makeCacheDir(d cacheDir) error {
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return err
	}
	for above := string(d); above != filepath.Clean(l.Dir); {
		above = filepath.Dir(above)
		if err := durable.SyncDir(above); err != nil {
			return err
		}
	}
	return nil
}

// escape turns any id into a single file name. Different ids get
// different names, even on a filesystem that ignores letter case.
func escape(id string) string {
	if id == "" {
		return "%" // an empty name would mean the directory above
	}
	var name strings.Builder
	for i := range len(id) {
		if c := id[i]; 'a' <= c && c <= 'z' || '0' <= c && c <= '9' || c == '-' || c == '_' || c == '.' && i > 0 {
			name.WriteByte(c)
		} else {
			fmt.Fprintf(&name, "%%%02x", c)
		}
	}
	return name.String()
}

// unescape reverses escape. ok is false for a name that escape cannot have made.
func unescape(name string) (id string, ok bool) {
	id, err := url.PathUnescape(name)
	return id, err == nil && escape(id) == name
}

// Tenants lists the tenants, of all pools, that have a cache directory, even if their local copies have been evicted.
func (l Local) Tenants() (keys []store.Key, err error) {
	pools, err := idsIn(l.tenantsDir())
	for _, pool := range pools {
		more, err := l.tenantsOf(pool)
		if err != nil {
			return nil, err
		}
		keys = append(keys, more...)
	}
	return keys, err
}

// tenantsOf lists the tenants of one pool that have a cache directory.
func (l Local) tenantsOf(pool string) (keys []store.Key, err error) {
	tenants, err := idsIn(filepath.Join(l.tenantsDir(), escape(pool)))
	for _, tenant := range tenants {
		keys = append(keys, store.Key{Pool: pool, Tenant: tenant})
	}
	return keys, err
}

// hasTenants reports whether any tenant of a pool has a cache directory.
func (l Local) hasTenants(pool string) bool {
	dir, err := os.Open(filepath.Join(l.tenantsDir(), escape(pool)))
	if err != nil {
		return false
	}
	defer dir.Close()
	first, _ := dir.Readdirnames(1) // it fails for an empty directory
	return len(first) > 0
}

// idsIn returns the ids whose escaped forms name the subdirectories of dir. It skips other entries.
func idsIn(dir string) (ids []string, err error) {
	found, err := subdirectories(dir)
	for _, name := range found {
		if id, ok := unescape(name); ok {
			ids = append(ids, id)
		}
	}
	return ids, err
}

// Forget deletes the cache directory of a tenant that has no container.
func (l Local) Forget(key store.Key) error { return l.removeAtomically(string(l.cacheDir(key))) }

// deleteState deletes the local copy in a cache directory, and its
// index. The caller has made sure that the sink has the state.
func (l Local) deleteState(d cacheDir) error {
	return errors.Join(l.removeAtomically(d.stateDir()), d.remove(indexFile))
}

// removeAtomically deletes a directory. It renames it into the scratch
// directory first, so that a crash leaves it whole or gone.
func (l Local) removeAtomically(dir string) error {
	if _, err := os.Lstat(dir); err != nil {
		return ignoreMissing(err)
	}
	renamed := l.newScratchPath()
	if err := os.Rename(dir, renamed); err != nil {
		return err
	}
	if err := durable.SyncDir(filepath.Dir(dir)); err != nil {
		return err
	}
	return disk.RemoveAll(renamed)
}

// scratchDir returns the directory for files that are being restored, uploaded or deleted.
func (l Local) scratchDir() string { return filepath.Join(l.Dir, "scratch") }

// newScratchPath returns an unused path in the scratch directory, which it creates if need be.
func (l Local) newScratchPath() string {
	_ = os.Mkdir(l.scratchDir(), 0o700) // it exists as a rule, and otherwise the use of the path fails
	return filepath.Join(l.scratchDir(), rand.Text())
}

// emptyScratch removes what the last process has left in the scratch directory. It goes on after a failure.
func (l Local) emptyScratch() error {
	l.newScratchPath() // creates the directory now, since an eviction needs it when the disk is full
	left, err := dirNames(l.scratchDir())
	for _, name := range left {
		err = errors.Join(err, disk.RemoveAll(filepath.Join(l.scratchDir(), name)))
	}
	return err
}
