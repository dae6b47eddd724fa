package docker

import (
	"fmt"
	"path/filepath"

	"github.com/docker/docker/api/types/container"
	"golang.org/x/sys/unix"

	"dormouse/provider"
)

// hostPath returns the path on the engine's host that corresponds to a path of this process.
func (l location) hostPath(local string) (string, error) {
	if l.remote {
		return "", fmt.Errorf("the engine at %s cannot mount our directories; run dormouse on its machine", l.engineHost)
	}
	path, ok := l.mapThroughMounts(local, func(m container.MountPoint) (from, to string) { return m.Destination, m.Source })
	if !ok {
		return "", fmt.Errorf("%s exists only inside dormouse's container; put the data directory on a volume", local)
	}
	return path, nil
}

// mounts lists a container's mounts, each with the path at which this process can read it, if there is one.
func (l location) mounts(raw container.InspectResponse) []provider.Mount {
	var mounts []provider.Mount
	for _, m := range raw.Mounts {
		local, ok := l.mapThroughMounts(m.Source, func(m container.MountPoint) (from, to string) { return m.Source, m.Destination })
		if !ok || l.remote || unix.Access(local, unix.R_OK) != nil {
			local = ""
		}
		mounts = append(mounts, provider.Mount{Target: m.Destination, Local: local})
	}
	return mounts
}

// mapThroughMounts maps a path between the engine's host and dormouse's own
// container, through the most specific mount that contains it. ends chooses the
// direction. Outside a container, the path is returned unchanged.
func (l location) mapThroughMounts(path string, ends func(container.MountPoint) (from, to string)) (result string, ok bool) {
	if l.ownID == "" {
		return path, true
	}
	longest := 0
	for _, m := range l.ownMounts {
		from, to := ends(m)
		if rest, err := filepath.Rel(from, path); err == nil && filepath.IsLocal(rest) && to != "" && len(from) > longest {
			result, ok, longest = filepath.Join(to, rest), true, len(from)
		}
	}
	return result, ok
}
