package docker

import (
	"fmt"
	"path/filepath"

	"github.com/docker/docker/api/types/container"
	"golang.org/x/sys/unix"

	"dormouse/provider"
)

// hostPath returns what the engine calls a local path.
func (v view) hostPath(local string) (string, error) {
	if v.remote {
		return "", fmt.Errorf("the engine at %s cannot mount our directories; run dormouse on its machine", v.engineHost)
	}
	path, ok := v.translate(local, func(m container.MountPoint) (from, to string) { return m.Destination, m.Source })
	if !ok {
		return "", fmt.Errorf("%s exists only inside dormouse's container; put the data directory on a volume", local)
	}
	return path, nil
}

// mounts lists a container's mounts, with where we can see each.
func (v view) mounts(raw container.InspectResponse) []provider.Mount {
	var mounts []provider.Mount
	for _, m := range raw.Mounts {
		local, ok := v.translate(m.Source, func(m container.MountPoint) (from, to string) { return m.Source, m.Destination })
		if !ok || v.remote || unix.Access(local, unix.R_OK) != nil {
			local = ""
		}
		mounts = append(mounts, provider.Mount{Target: m.Destination, Local: local})
	}
	return mounts
}

// translate carries path across the closest of our own container's mounts.
func (v view) translate(path string, ends func(container.MountPoint) (from, to string)) (result string, ok bool) {
	if v.self == "" {
		return path, true
	}
	longest := 0
	for _, m := range v.ownMounts {
		from, to := ends(m)
		if rest, err := filepath.Rel(from, path); err == nil && filepath.IsLocal(rest) && to != "" && len(from) > longest {
			result, ok, longest = filepath.Join(to, rest), true, len(from)
		}
	}
	return result, ok
}
