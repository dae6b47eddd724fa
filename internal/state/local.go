// Package state keeps tenants' files: on the local disk, within a budget, and
// as snapshots in a sink.
//
// The local copy is in one of two places, and moves between them by renames:
//
//	tenants/POOL/TENANT/state   its home, while it has no container
//	containers/ID/volumes/state while it has one
//
// Beside a container's volumes, out of the tenant's reach, a record names their
// owner. It is written before any file moves, so that after a crash, even one
// that takes the database, every file finds its way home. Likewise a file in the
// home, never the database, says that the sink has the state, so that it may go.
package state

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"dormouse/config"
	"dormouse/internal/durable"
	"dormouse/internal/state/disk"
	"dormouse/internal/store"
)

// Local is the part of the data directory that holds files.
type Local struct {
	Dir string
}

// Owner is the record beside a container's volumes.
type Owner struct {
	Pool     string `json:"pool"`
	Tenant   string `json:"tenant"`
	Provider string `json:"provider"`
	// Saved is set once the files have gone home. The record stays, so that the
	// container is never taken for an unused one.
	Saved bool `json:"saved,omitempty"`
}

// Key identifies the owner.
func (o Owner) Key() store.Key { return store.Key{Pool: o.Pool, Tenant: o.Tenant} }

// ContainerDir returns the directory of all that belongs to a container.
func (l Local) ContainerDir(id string) string { return filepath.Join(l.Dir, "containers", id) }

// VolumeDir returns the directory of one of a container's volumes.
func (l Local) VolumeDir(id, volume string) string {
	return filepath.Join(l.ContainerDir(id), "volumes", volume)
}

func (l Local) ownerFile(id string) string { return filepath.Join(l.ContainerDir(id), "owner.json") }

// Containers lists the containers that have a directory.
func (l Local) Containers() ([]string, error) { return subdirectories(l.ContainerDir("")) }

// MakeVolumes makes a container's volumes, and returns their directories by name.
func (l Local) MakeVolumes(id string, volumes []config.Volume) (map[string]string, error) {
	dirs := map[string]string{}
	for _, v := range volumes {
		dirs[v.Name] = l.VolumeDir(id, v.Name)
		if err := os.MkdirAll(dirs[v.Name], 0o700); err != nil {
			return nil, err
		}
		// Open to whichever user the image has. The directories above keep this machine's users out.
		if err := os.Chmod(dirs[v.Name], volumeMode); err != nil {
			return nil, err
		}
	}
	return dirs, nil
}

// Owner returns a container's owner, whose Tenant is empty if it never had one.
func (l Local) Owner(id string) (o Owner, err error) {
	data, err := os.ReadFile(l.ownerFile(id))
	if errors.Is(err, fs.ErrNotExist) {
		return o, nil
	} else if err != nil {
		return o, err
	}
	if json.Unmarshal(data, &o) != nil || o.Tenant == "" || o.Pool == "" {
		return Owner{}, fmt.Errorf("%w: %s", ErrBadRecord, l.ownerFile(id))
	}
	return o, nil
}

// Owners reads the record of each container on disk. One that is damaged has no tenant here.
func (l Local) Owners() (map[string]Owner, error) {
	ids, err := l.Containers()
	if err != nil {
		return nil, err
	}
	owners := map[string]Owner{}
	for _, id := range ids {
		if owners[id], err = l.Owner(id); err != nil && !errors.Is(err, ErrBadRecord) {
			return nil, err
		}
	}
	return owners, nil
}

// SetOwner writes a container's record.
func (l Local) SetOwner(id string, owner Owner) error { return writeJSON(l.ownerFile(id), owner) }

// ErrBadRecord is an owner's record that cannot be understood.
var ErrBadRecord = errors.New("the record of its owner is damaged")

// Restore makes a container the owner's for good, and moves the owner's files
// in. Volumes that would be empty get their seeds. If it fails, Save undoes it.
func (l Local) Restore(id string, owner Owner, volumes []config.Volume) error {
	// A second time would mix two tenants' files, or put seeds over a tenant's own.
	if before, err := l.Owner(id); err != nil {
		return err
	} else if before.Tenant != "" {
		return fmt.Errorf("%s has been given to %s before", id, before.Key())
	}
	if err := l.SetOwner(id, owner); err != nil {
		return err
	}
	home := l.home(owner.Key())
	if err := os.MkdirAll(home.state(), 0o700); err != nil {
		return err
	}
	for _, v := range volumes {
		dir := l.VolumeDir(id, v.Name)
		from := filepath.Join(l.ContainerDir(id), "seed")
		if v.Name == config.StateVolume {
			from = home.state()
		}
		if err := seed(from, v.Seed, dir); err != nil {
			return fmt.Errorf("seed the volume %s: %w", v.Name, err)
		}
		// A bind mount follows the directory, so its children move rather than itself.
		// Whatever they replace was made by an app that had no tenant yet.
		if err := moveChildren(from, dir, disk.RemoveAll); err != nil {
			return err
		}
	}
	// Left empty, it would pass for the tenant's state if the container's directory were lost.
	return cmp.Or(home.grantAccess(l.VolumeDir(id, config.StateVolume)), os.Remove(home.state()))
}

// HasAll reports whether a container that its record gives to a tenant has all
// of the files: its directory is there, and no move has stopped half way.
func (l Local) HasAll(id string, key store.Key) bool {
	return mayExist(l.VolumeDir(id, config.StateVolume)) && !l.home(key).hasState()
}

// undivided returns the directory that has all of the files after a Save that failed, or "" if neither has.
func (l Local) undivided(id string, h home) string {
	volume := l.VolumeDir(id, config.StateVolume)
	inVolume, volumeErr := names(volume)
	atHome, homeErr := names(h.state())
	switch {
	case volumeErr != nil || homeErr != nil || (len(inVolume) > 0) == (len(atHome) > 0):
		return ""
	case len(atHome) > 0:
		return h.state()
	}
	return volume
}

// Save moves the files of a stopped container to their owner's home. It can be
// repeated, and also undoes a Restore that got half way.
func (l Local) Save(id string) error {
	owner, err := l.Owner(id)
	if err != nil || owner.Tenant == "" || owner.Saved {
		return err
	}
	// Without the directory the files are lost, and the last snapshot has to do.
	dir := l.VolumeDir(id, config.StateVolume)
	if access, err := accessTo(dir); err == nil {
		if err := l.moveHome(id, l.home(owner.Key()), access); err != nil {
			return err
		}
	} else if ignoreMissing(err) != nil {
		return err
	}
	owner.Saved = true
	return ignoreMissing(l.SetOwner(id, owner))
}

func (l Local) moveHome(id string, h home, a access) error {
	dir := l.VolumeDir(id, config.StateVolume)
	if err := cmp.Or(l.makeHome(h), os.MkdirAll(h.state(), 0o700), durable.SyncDir(string(h))); err != nil {
		return err
	}
	// A record that is still at home has not been applied in full, so it is the tenant's own.
	if a.Mode.IsDir() && !mayExist(h.path(accessFile)) {
		if err := h.setAccess(a); err != nil {
			return err
		}
	}
	left, err := names(dir)
	if err != nil {
		return err
	}
	for _, name := range left {
		// The one at home has not been restored yet, so it is the tenant's own.
		if _, err := os.Lstat(filepath.Join(h.state(), name)); err == nil {
			if err := moveInto(filepath.Join(dir, name), filepath.Join(h.path("displaced"), id)); err != nil {
				return err
			}
		}
	}
	return moveChildren(dir, h.state(), func(path string) error { return fmt.Errorf("%s is in the way", path) })
}

// Discard deletes a removed container's directory. It refuses while a tenant's files are in it.
func (l Local) Discard(id string) error {
	if filepath.Base(l.ContainerDir(id)) != id { // it may come from an engine's labels
		return fmt.Errorf("%q is not a container's id", id)
	}
	if owner, err := l.Owner(id); err != nil {
		return err
	} else if owner.Tenant != "" && !owner.Saved {
		return fmt.Errorf("the files of %s are still in %s", owner.Key(), l.ContainerDir(id))
	}
	// The volumes first: what is left of them must not outlast the record.
	if err := disk.RemoveAll(l.VolumeDir(id, "")); err != nil {
		return err
	}
	return os.RemoveAll(l.ContainerDir(id))
}

// SetAside keeps a container's directory, whose owner cannot be told, for the operator.
func (l Local) SetAside(id string) (path string, err error) {
	lost := filepath.Join(l.Dir, "lost")
	return filepath.Join(lost, id), moveInto(l.ContainerDir(id), lost)
}
