package state

import (
	"crypto/rand"
	"net/url"
	"os"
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
	pools, err := os.ReadDir(l.tenantsDir())
	if err != nil {
		return nil, ignoreMissing(err)
	}
	var keys []store.Key
	for _, pool := range pools {
		if !pool.IsDir() {
			continue
		}
		tenants, err := names(filepath.Join(l.tenantsDir(), pool.Name()))
		if err != nil {
			return nil, err
		}
		for _, name := range tenants {
			if id, err := url.PathUnescape(name); err == nil && escape(id) == name {
				keys = append(keys, store.Key{Pool: pool.Name(), Tenant: id})
			}
		}
	}
	return keys, nil
}

// Forget deletes the files of a tenant that has no container.
func (l Local) Forget(key store.Key) error {
	// Out of sight first, so that a crash leaves the tenant whole or gone.
	trash := filepath.Join(l.Dir, "trash", rand.Text())
	if err := ignoreMissing(moveInto(l.home(key), trash)); err != nil {
		return err
	}
	return os.RemoveAll(trash)
}

// EmptyTrash finishes what Forget was doing when the last process ended.
func (l Local) EmptyTrash() error { return os.RemoveAll(filepath.Join(l.Dir, "trash")) }
