package catalog

import (
	"context"
	"fmt"
	"path"
	"path/filepath"
	"time"

	"dormouse/internal/filewatch"
	"dormouse/internal/spelling"
	"dormouse/provider"
	"dormouse/watcher"
)

// WatchDirFunc watches a directory until ctx ends, and returns a function that gives the time
// of the last write under it. Tests supply their own, since inotify does not work on a fake clock.
type WatchDirFunc func(ctx context.Context, dir string) (lastWrite func() time.Time)

// WatchDirsWith returns a [WatchDirFunc] that watches the real filesystem through files.
func WatchDirsWith(files *filewatch.Watcher) WatchDirFunc {
	return func(ctx context.Context, dir string) func() time.Time {
		tree := files.Watch(dir, nil)
		context.AfterFunc(ctx, tree.Close)
		return tree.Scan
	}
}

// addIdleDirs sets a service's idleDirs from the paths in its proxy.idle_watch. For a path that cannot be watched, it
// adds a configuration error, sets idleDirMissing, and marks the container in dependsOnState.
func (p *plan) addIdleDirs(s *plannedService) {
	for _, target := range s.service.IdleWatch {
		dirs, problem, fix := localDirs(s.container.Mounts, path.Clean(target))
		if problem != "" {
			// The engine may make a bind mount's directory only at the first start.
			p.dependsOnState[s.entry] = true
			s.idleDirMissing = true
			p.addError(s.entry, "label proxy.idle_watch", problem, fix, "it is not put to sleep")
		}
		s.idleDirs = append(s.idleDirs, dirs...)
	}
}

// localDirs returns the local directories that receive the writes under target, a path in the container:
// one in the mount that contains target, and one for each mount below target. If no mount contains
// target, or any of them is inaccessible, it returns the problem and its fix instead.
func localDirs(mounts []provider.Mount, target string) (dirs []string, problem, fix string) {
	var closest provider.Mount
	var involved []provider.Mount
	var targets []string
	for _, m := range mounts {
		targets = append(targets, m.Target)
		if _, contains := relativeTo(m.Target, target); contains && len(m.Target) > len(closest.Target) {
			closest = m
		} else if _, nested := relativeTo(target, m.Target); nested {
			involved = append(involved, m)
		}
	}
	if closest.Target == "" {
		return nil, fmt.Sprintf("%s is not on a volume or a bind mount", target), spelling.Suggest(target, targets, "mount one there")
	}
	for _, m := range append(involved, closest) {
		if m.Local == "" {
			return nil, fmt.Sprintf("dormouse cannot see what is mounted at %s", m.Target), "mount the same into dormouse's container, read-only, or run dormouse as root on the host"
		}
		rest, _ := relativeTo(m.Target, target)
		dirs = append(dirs, filepath.Join(m.Local, rest))
	}
	return dirs, "", ""
}

// relativeTo returns name as a path relative to dir. ok is false unless name is dir or is under it.
func relativeTo(dir, name string) (rest string, ok bool) {
	if rest, err := filepath.Rel(dir, name); err == nil && filepath.IsLocal(rest) {
		return rest, true
	}
	return "", false
}

// updateIdleWatch stores the service's current proxy.idle_watch directories where any running signal reads them, and
// returns a signal that tells the watcher the time of the last write under them. It returns nil if the service has none.
// The signal watches only while the service is awake. While a directory is inaccessible, it reports a write at the
// present time.
func (s *plannedService) updateIdleWatch(watch WatchDirFunc) watcher.Signal {
	if len(s.service.IdleWatch) == 0 {
		return nil
	}
	current := &s.watchedDirs
	if s.idleDirMissing {
		current.Store(nil)
	} else {
		current.Store(&s.idleDirs)
	}
	return func(awake context.Context) func() time.Time {
		trees := map[string]func() time.Time{}
		watchNew := func() (accessible bool) {
			dirs := current.Load()
			if dirs == nil {
				return false
			}
			for _, dir := range *dirs {
				if trees[dir] == nil {
					trees[dir] = watch(awake, dir)
				}
			}
			return true
		}
		watchNew()
		return func() (last time.Time) {
			if !watchNew() {
				return time.Now() // otherwise a dependent's timeout could put the service to sleep while it writes
			}
			for _, lastWrite := range trees {
				if written := lastWrite(); written.After(last) {
					last = written
				}
			}
			return last
		}
	}
}
