package state

import (
	"cmp"
	"crypto/rand"
	"errors"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"dormouse/internal/durable"
	"dormouse/internal/state/disk"
	"dormouse/internal/store"
)

// home is the directory of a tenant's records and, while no container has it, of its state.
type home string

func (l Local) tenantsDir() string { return filepath.Join(l.Dir, "tenants") }

func (l Local) home(key store.Key) home {
	return home(filepath.Join(l.tenantsDir(), escape(key.Pool), escape(key.Tenant)))
}

func (h home) path(name string) string { return filepath.Join(string(h), name) }

func (h home) state() string { return h.path("state") }

func (h home) hasState() bool { return mayExist(h.state()) }

// mayExist takes any doubt for a yes: nothing is restored over what may be there.
func mayExist(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// remove deletes records, durably.
func (h home) remove(files ...string) error {
	for _, name := range files {
		err := os.Remove(h.path(name))
		if err == nil {
			err = durable.SyncDir(string(h))
		}
		if ignoreMissing(err) != nil {
			return err
		}
	}
	return nil
}

// makeHome puts the way to a home on disk, which has to be there before files are in it.
func (l Local) makeHome(h home) error {
	if err := os.MkdirAll(string(h), 0o700); err != nil {
		return err
	}
	for above := string(h); above != filepath.Clean(l.Dir); {
		above = filepath.Dir(above)
		if err := durable.SyncDir(above); err != nil {
			return err
		}
	}
	return nil
}

// escape makes any id one plain name, distinct even where letter case is not.
func escape(id string) string {
	if id == "" {
		return "%" // or else it would name the directory above
	}
	const hex = "0123456789abcdef"
	var name strings.Builder
	for i := range len(id) {
		if c := id[i]; 'a' <= c && c <= 'z' || '0' <= c && c <= '9' || c == '-' || c == '_' || c == '.' && i > 0 {
			name.WriteByte(c)
		} else {
			name.Write([]byte{'%', hex[c>>4], hex[c&0xf]})
		}
	}
	return name.String()
}

// unescape fails for a name that escape cannot have made.
func unescape(name string) (id string, ok bool) {
	id, err := url.PathUnescape(name)
	return id, err == nil && escape(id) == name
}

// Tenants lists those that have a home.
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

func (l Local) tenantsOf(pool string) (keys []store.Key, err error) {
	tenants, err := idsIn(filepath.Join(l.tenantsDir(), escape(pool)))
	for _, tenant := range tenants {
		keys = append(keys, store.Key{Pool: pool, Tenant: tenant})
	}
	return keys, err
}

func idsIn(dir string) (ids []string, err error) {
	found, err := subdirectories(dir)
	for _, name := range found {
		if id, ok := unescape(name); ok {
			ids = append(ids, id)
		}
	}
	return ids, err
}

// Forget deletes the home of a tenant that has no container.
func (l Local) Forget(key store.Key) error { return l.discard(string(l.home(key))) }

// dropState deletes the state at a home, which the sink has.
func (l Local) dropState(h home) error {
	return cmp.Or(l.discard(h.state()), h.remove(indexFile))
}

// discard moves a directory out of sight first, so that a crash leaves it whole or gone.
func (l Local) discard(dir string) error {
	if _, err := os.Lstat(dir); err != nil {
		return ignoreMissing(err)
	}
	hidden := l.scratch()
	if err := os.Rename(dir, hidden); err != nil {
		return err
	}
	if err := durable.SyncDir(filepath.Dir(dir)); err != nil {
		return err
	}
	return disk.RemoveAll(hidden)
}

func (l Local) scratchDir() string { return filepath.Join(l.Dir, "scratch") }

// scratch returns a new path for something that is on its way in or out.
func (l Local) scratch() string {
	_ = os.Mkdir(l.scratchDir(), 0o700) // it is there as a rule, and else its user fails
	return filepath.Join(l.scratchDir(), rand.Text())
}

// emptyScratch removes what was on its way when the last process ended.
func (l Local) emptyScratch() error {
	l.scratch() // made now, since a full disk needs it to evict
	left, err := names(l.scratchDir())
	for _, name := range left {
		err = cmp.Or(err, disk.RemoveAll(filepath.Join(l.scratchDir(), name)))
	}
	return err
}
