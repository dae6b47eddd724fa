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

// watchFunc follows a directory until ctx ends, and returns a way to ask for its
// last write. Tests have their own, to keep inotify off their fake clock.
type watchFunc func(ctx context.Context, dir string) (lastWrite func() time.Time)

func watchWith(files *filewatch.Watcher) watchFunc {
	return func(ctx context.Context, dir string) func() time.Time {
		tree := files.Watch(dir, nil)
		context.AfterFunc(ctx, tree.Close)
		return tree.Scan
	}
}

// addIdleWatch finds the local directories behind a container's proxy.idle_watch.
func (p *plan) addIdleWatch(s *planned) {
	for _, target := range s.service.IdleWatch {
		dirs, problem, fix := localDirs(s.container.Mounts, path.Clean(target))
		if problem != "" {
			// The engine may make a bind mount's directory only at the first start.
			s.blind, p.volatile[s.entry] = true, true
			p.fault(s.entry, "label proxy.idle_watch", problem, fix, "it is not put to sleep")
		}
		s.idleWatch = append(s.idleWatch, dirs...)
	}
}

// localDirs returns where writes under target land: in the mount that holds it,
// and in those further down.
func localDirs(mounts []provider.Mount, target string) (dirs []string, problem, fix string) {
	var closest provider.Mount
	var involved []provider.Mount
	var targets []string
	for _, m := range mounts {
		targets = append(targets, m.Target)
		if _, holds := within(m.Target, target); holds && len(m.Target) > len(closest.Target) {
			closest = m
		} else if _, nested := within(target, m.Target); nested {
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
		rest, _ := within(m.Target, target)
		dirs = append(dirs, filepath.Join(m.Local, rest))
	}
	return dirs, "", ""
}

// within returns the way from dir down to name, if there is one.
func within(dir, name string) (rest string, ok bool) {
	if rest, err := filepath.Rel(dir, name); err == nil && filepath.IsLocal(rest) {
		return rest, true
	}
	return "", false
}

// signal tells of writes under the service's directories, which are watched only
// while it is awake. They may come into sight, or go out of it, in that time.
func (s *planned) signal(watch watchFunc) watcher.Signal {
	if len(s.service.IdleWatch) == 0 {
		return nil
	}
	current := &s.idleDirs
	if s.blind {
		current.Store(nil)
	} else {
		current.Store(&s.idleWatch)
	}
	return func(awake context.Context) func() time.Time {
		trees := map[string]func() time.Time{}
		follow := func() (inSight bool) {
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
		follow()
		return func() (last time.Time) {
			if !follow() {
				return time.Now() // or a dependent's timeout would put it to sleep unseen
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
