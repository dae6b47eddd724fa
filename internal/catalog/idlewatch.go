package catalog

import (
	"context"
	"fmt"
	"path"
	"path/filepath"
	"time"

	"dormouse/config"
	"dormouse/internal/filewatch"
	"dormouse/provider"
	"dormouse/watcher"
)

// addIdleWatch finds the local directories behind a container's proxy.idle_watch.
func (p *plan) addIdleWatch(s *planned) {
	for _, target := range s.service.IdleWatch {
		dir, problem, fix := localDir(s.container.Mounts, path.Clean(target))
		if problem != "" {
			s.blind = true
			p.fault(s.entry, "label proxy.idle_watch", problem, fix, "it is not put to sleep")
		} else {
			s.idleWatch = append(s.idleWatch, dir)
		}
	}
}

func localDir(mounts []provider.Mount, target string) (dir, problem, fix string) {
	var closest provider.Mount
	var targets []string
	for _, m := range mounts {
		targets = append(targets, m.Target)
		if rest, err := filepath.Rel(m.Target, target); err == nil && filepath.IsLocal(rest) && len(m.Target) > len(closest.Target) {
			closest, dir = m, filepath.Join(m.Local, rest)
		}
	}
	switch {
	case closest.Target == "":
		return "", fmt.Sprintf("%s is not on a volume or a bind mount", target), config.Suggest(target, targets, "mount one there")
	case closest.Local == "":
		return "", fmt.Sprintf("dormouse cannot see what is mounted at %s", closest.Target), "mount the same into dormouse's container, read-only, or run dormouse as root on the host"
	}
	return dir, "", ""
}

// writesUnder is the signal of writes under any of dirs. They are watched only while the service is awake.
func writesUnder(files *filewatch.Watcher, dirs []string) watcher.Signal {
	if len(dirs) == 0 {
		return nil
	}
	return func(awake context.Context) func() time.Time {
		var trees []*filewatch.Tree
		for _, dir := range dirs {
			tree := files.Watch(dir, nil)
			context.AfterFunc(awake, tree.Close)
			trees = append(trees, tree)
		}
		return func() (last time.Time) {
			for _, tree := range trees {
				if written := tree.Scan(); written.After(last) {
					last = written
				}
			}
			return last
		}
	}
}
