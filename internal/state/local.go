package state

import (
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

// Local is the part of the data directory that has tenants' and
// containers' files. Its methods work on the disk alone, and take no lock.
type Local struct {
	Dir string
}

// Owner is the record beside a container's volumes that says which tenant's files they are.
type Owner struct {
	Pool     string `json:"pool"`
	Tenant   string `json:"tenant"`
	Provider string `json:"provider"`
	// Saved is set once the files have been moved to the cache directory. The record stays, so that the
	// container is never taken for an unused one.
	Saved bool `json:"saved,omitempty"`
}

// Key returns the key of the tenant that owns the container's files.
func (o Owner) Key() store.Key { return store.Key{Pool: o.Pool, Tenant: o.Tenant} }

// ContainerDir returns the directory of all that belongs to a container.
func (l Local) ContainerDir(id string) string { return filepath.Join(l.Dir, "containers", id) }

// VolumeDir returns the directory of one of a container's volumes.
func (l Local) VolumeDir(id, volume string) string {
	return filepath.Join(l.ContainerDir(id), "volumes", volume)
}

func (l Local) ownerFile(id string) string { return filepath.Join(l.ContainerDir(id), "owner.json") }

// Containers returns the ids of the containers that have a directory.
func (l Local) Containers() ([]string, error) { return subdirectories(l.ContainerDir("")) }

// MakeVolumes makes the directories of a container's volumes, writable by any user, and returns them by the volumes' names.
func (l Local) MakeVolumes(id string, volumes []config.Volume) (map[string]string, error) {
	dirs := map[string]string{}
	for _, v := range volumes {
		dirs[v.Name] = l.VolumeDir(id, v.Name)
		if err := os.MkdirAll(dirs[v.Name], 0o700); err != nil {
			return nil, err
		}
		// The volume is open to whichever user the image has. The directories above keep this machine's users out.
		if err := os.Chmod(dirs[v.Name], volumeMode); err != nil {
			return nil, err
		}
	}
	return dirs, nil
}

// Owner reads a container's owner record. Its Tenant is empty if the container never had an owner.
func (l Local) Owner(id string) (o Owner, err error) {
	data, err := os.ReadFile(l.ownerFile(id))
	if err != nil {
		return o, ignoreMissing(err)
	}
	if json.Unmarshal(data, &o) != nil || o.Tenant == "" || o.Pool == "" {
		return Owner{}, fmt.Errorf("%w: %s", ErrBadRecord, l.ownerFile(id))
	}
	return o, nil
}

// Owners reads the owner record of each container on disk, by the container's id. A record that is damaged is
// returned with an empty Tenant.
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

// SetOwner writes a container's owner record durably.
func (l Local) SetOwner(id string, owner Owner) error { return writeJSON(l.ownerFile(id), owner) }

// ErrBadRecord means that a container's owner record cannot be decoded.
var ErrBadRecord = errors.New("the record of its owner is damaged")

// MoveIn assigns the container id to owner permanently, and moves the owner's files from its cache directory into
// the container's state volume. Volumes that would be empty get their seeds. If it fails, [Local.MoveOut] undoes it.
func (l Local) MoveIn(id string, owner Owner, volumes []config.Volume) error {
	// A second restore would mix two tenants' files, or put seeds over a tenant's own.
	if before, err := l.Owner(id); err != nil {
		return err
	} else if before.Tenant != "" {
		return fmt.Errorf("%s has been given to %s before", id, before.Key())
	}
	if err := l.SetOwner(id, owner); err != nil {
		return err
	}
	cached := l.cacheDir(owner.Key())
	if err := os.MkdirAll(cached.stateDir(), 0o700); err != nil {
		return err
	}
	for _, v := range volumes {
		dir := l.VolumeDir(id, v.Name)
		from := filepath.Join(l.ContainerDir(id), "seed")
		if v.Name == config.StateVolume {
			from = cached.stateDir()
		}
		if err := seedIfEmpty(from, v.Seed, dir); err != nil {
			return fmt.Errorf("seed the volume %s: %w", v.Name, err)
		}
		// A bind mount follows the directory, so the children are moved, and not the directory itself.
		// Whatever they replace was made by an app that had no tenant yet.
		if err := moveChildren(from, dir, disk.RemoveAll); err != nil {
			return err
		}
	}
	// The empty directory is removed, or it would be taken for the tenant's
	// state if the container's directory were lost.
	return errors.Join(cached.applyAccess(l.VolumeDir(id, config.StateVolume)), os.Remove(cached.stateDir()))
}

// HasAll reports whether the container id, whose owner is the tenant key, has all of that tenant's files: its
// state volume exists, and no move has stopped half way.
func (l Local) HasAll(id string, key store.Key) bool {
	return mayExist(l.VolumeDir(id, config.StateVolume)) && !l.cacheDir(key).hasState()
}

// dirWithAllFiles returns the directory that has all of the files after a MoveOut that failed: the state volume of
// the container id, or the state in d. It returns "" if neither has them all.
func (l Local) dirWithAllFiles(id string, d cacheDir) string {
	volume := l.VolumeDir(id, config.StateVolume)
	inVolume, volumeErr := dirNames(volume)
	inCache, cacheErr := dirNames(d.stateDir())
	switch {
	case volumeErr != nil || cacheErr != nil || (len(inVolume) > 0) == (len(inCache) > 0):
		return ""
	case len(inCache) > 0:
		return d.stateDir()
	}
	return volume
}

// MoveOut moves the files of a stopped container to their owner's cache directory. It can be repeated, and also
// undoes a [Local.MoveIn] that stopped half way.
func (l Local) MoveOut(id string) error {
	owner, err := l.Owner(id)
	if err != nil || owner.Tenant == "" || owner.Saved {
		return err
	}
	if err := l.moveToCacheDir(id, l.cacheDir(owner.Key())); err != nil {
		return err
	}
	owner.Saved = true
	return ignoreMissing(l.SetOwner(id, owner))
}

// moveToCacheDir moves the files in the state volume of the container id to d, and stores their directory's owner and mode.
// A file whose name is taken in d goes to the folder "displaced" there. It does nothing if the volume is gone.
func (l Local) moveToCacheDir(id string, d cacheDir) error {
	dir := l.VolumeDir(id, config.StateVolume)
	a, err := readChangedAccess(dir)
	if err != nil {
		return ignoreMissing(err) // without the volume the files are lost, and the tenant falls back on its last snapshot
	}
	if err := l.makeCacheDir(d); err != nil {
		return err
	}
	if err := os.MkdirAll(d.stateDir(), 0o700); err != nil {
		return err
	}
	if err := durable.SyncDir(string(d)); err != nil {
		return err
	}
	// An access file that is still here has not been applied in full, so it has the tenant's own access, and stays.
	if a.Mode.IsDir() && !mayExist(d.path(accessFile)) {
		if err := d.setAccess(a); err != nil {
			return err
		}
	}
	left, err := dirNames(dir)
	if err != nil {
		return err
	}
	for _, name := range left {
		// A file that is still in the cache directory was never moved in, so it
		// is the tenant's own, and keeps its name.
		if _, err := os.Lstat(filepath.Join(d.stateDir(), name)); err == nil {
			if err := moveInto(filepath.Join(dir, name), filepath.Join(d.path("displaced"), id)); err != nil {
				return err
			}
		}
	}
	return moveChildren(dir, d.stateDir(), func(path string) error { return fmt.Errorf("%s is in the way", path) })
}

// Discard deletes a removed container's directory. It refuses while a tenant's files are in it, or its owner record is damaged.
func (l Local) Discard(id string) error {
	if filepath.Base(l.ContainerDir(id)) != id { // it may come from an engine's labels
		return fmt.Errorf("%q is not a container's id", id)
	}
	if owner, err := l.Owner(id); err != nil {
		return err
	} else if owner.Tenant != "" && !owner.Saved {
		return fmt.Errorf("the files of %s are still in %s", owner.Key(), l.ContainerDir(id))
	}
	// The volumes go first, so that no part of them is left without the owner record.
	if err := disk.RemoveAll(l.VolumeDir(id, "")); err != nil {
		return err
	}
	return os.RemoveAll(l.ContainerDir(id))
}

// SetAside moves the directory of a container whose files cannot be given to an owner into the folder "lost", for
// the operator to deal with. It returns the new path.
func (l Local) SetAside(id string) (path string, err error) {
	lost := filepath.Join(l.Dir, "lost")
	return filepath.Join(lost, id), moveInto(l.ContainerDir(id), lost)
}

// seedIfEmpty copies the directory source to dir, unless source is "" or dir has files. The copies belong to the
// owner of the directory volume. dir gets all of them or none.
func seedIfEmpty(dir, source, volume string) error {
	if present, err := dirNames(dir); err != nil || source == "" || len(present) > 0 {
		return err
	}
	owner, err := os.Stat(volume)
	if err != nil {
		return err
	}
	temporary := dir + ".new"
	defer os.RemoveAll(temporary)
	if err := os.RemoveAll(temporary); err != nil {
		return err
	}
	if err := os.CopyFS(temporary, os.DirFS(source)); err != nil {
		return err
	}
	root, err := os.OpenRoot(temporary)
	if err != nil {
		return err
	}
	defer root.Close()
	err = fs.WalkDir(root.FS(), ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		// CopyFS makes every file readable by all, and ssh, for one, refuses such a key.
		if info, err := os.Lstat(filepath.Join(source, name)); err == nil && info.Mode().IsRegular() {
			if err := root.Chmod(name, info.Mode().Perm()); err != nil {
				return err
			}
		}
		return makeUsableByApp(root, name, owner)
	})
	if err := errors.Join(err, ignoreMissing(os.Remove(dir))); err != nil {
		return err
	}
	return os.Rename(temporary, dir)
}

// makeUsableByApp lets the app use a file that we have created. If we are root, it gives the file to the owner of
// the file that like describes. Otherwise it can only give all users the permissions of the file's owner.
func makeUsableByApp(root *os.Root, name string, like fs.FileInfo) error {
	if owner := accessOf(like); os.Geteuid() == 0 {
		return root.Lchown(name, owner.UID, owner.GID)
	}
	info, err := root.Lstat(name)
	if err != nil || info.Mode()&fs.ModeSymlink != 0 {
		return err
	}
	return root.Chmod(name, info.Mode().Perm()>>6*0o111)
}
