package state

import (
	"crypto/rand"
	"net/url"
	"path/filepath"
	"strings"

	"dormouse/internal/store"
)

func (l Local) tenantsDir() string { return filepath.Join(l.Dir, "tenants") }

func (l Local) home(key store.Key) string {
	return filepath.Join(l.tenantsDir(), escape(key.Pool), escape(key.Tenant))
}

func (l Local) homeState(key store.Key) string { return filepath.Join(l.home(key), "state") }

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

// Tenants lists those that have a home.
func (l Local) Tenants() ([]store.Key, error) {
	pools, err := idsIn(l.tenantsDir())
	if err != nil {
		return nil, err
	}
	var keys []store.Key
	for _, pool := range pools {
		tenants, err := idsIn(filepath.Join(l.tenantsDir(), escape(pool)))
		if err != nil {
			return nil, err
		}
		for _, tenant := range tenants {
			keys = append(keys, store.Key{Pool: pool, Tenant: tenant})
		}
	}
	return keys, nil
}

// idsIn undoes escape for the directories in dir, and passes over what it cannot have named.
func idsIn(dir string) (ids []string, err error) {
	found, err := subdirectories(dir)
	for _, name := range found {
		if id, err := url.PathUnescape(name); err == nil && escape(id) == name {
			ids = append(ids, id)
		}
	}
	return ids, err
}

// Forget deletes the files of a tenant that has no container.
func (l Local) Forget(key store.Key) error {
	// Out of sight first, so that a crash leaves the tenant whole or gone.
	trash := filepath.Join(l.Dir, "trash", rand.Text())
	if err := ignoreMissing(moveInto(l.home(key), trash)); err != nil {
		return err
	}
	return removeAll(trash)
}

// EmptyTrash finishes what Forget was doing when the last process ended.
func (l Local) EmptyTrash() error { return removeAll(filepath.Join(l.Dir, "trash")) }
