package watcher

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"dormouse/internal/syncx"
	"dormouse/provider"
)

// evictionIdleTimeout is the idle timeout of a service whose place another service needs.
// It is longer than the gap between a loading page and the page that follows it.
const evictionIdleTimeout = time.Second

// awakeGroup is a set of services of which only a limited number may be awake. A member that counts
// against the limit has a place. To evict a member is to shorten its idle timeout, so that it gives up its place.
type awakeGroup struct {
	name    string
	members map[*Service]struct{} // guarded by the watcher's lock
	// evictionLock is held by the one service that is making room.
	evictionLock syncx.Semaphore
	// changed tells that service that a member has become idle, or has changed its state.
	changed chan struct{}
}

// notifyChange has the service that is making room in the group, if any, scan the members again.
func (g *awakeGroup) notifyChange() {
	select {
	case g.changed <- struct{}{}:
	default:
	}
}

// membersOf returns a copy of the group's members.
func (w *Watcher) membersOf(g *awakeGroup) []*Service {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Collect(maps.Keys(g.members))
}

// groupMembership is a service's part in an awake group.
type groupMembership struct {
	group *awakeGroup // nil if the service is in no group
	// evictionReason is set while the service is asked to sleep so that a place becomes free.
	evictionReason string
	// mayBeRunning is set after a failed wake that the engine may have carried out all
	// the same. The service keeps its place until the container has been inspected.
	mayBeRunning bool
}

func (m *groupMembership) isEvictedLocked() bool { return m.evictionReason != "" }

// joinGroupLocked moves the service to the named awake group, or to no group if name is empty.
func (s *Service) joinGroupLocked(name string) {
	old := s.membership.group
	if old == nil && name == "" || old != nil && old.name == name {
		return
	}
	w := s.watcher
	w.mu.Lock()
	defer w.mu.Unlock()
	if old != nil {
		delete(old.members, s)
		if len(old.members) == 0 {
			delete(w.groups, old.name)
		}
		old.notifyChange()
	}
	if name != "" {
		if w.groups[name] == nil {
			w.groups[name] = &awakeGroup{name: name, members: map[*Service]struct{}{}, evictionLock: syncx.NewSemaphore(1), changed: make(chan struct{}, 1)}
		}
		w.groups[name].members[s] = struct{}{}
	}
	s.membership.group = w.groups[name]
}

// hasPlaceLocked reports whether the service counts against its group's limit: it is running, may be running,
// is Stopping, or has been given a place for its wake. A paused service counts while it has a deeper sleep
// step left, which shows that a pause does not free enough. A removed service never counts.
func (s *Service) hasPlaceLocked() bool {
	nextDepth, _ := s.nextDelayedStepLocked()
	occupies := s.container.State == provider.Running || s.container.State == provider.Paused && nextDepth > 0
	return !s.removed && (occupies || s.state == Stopping || s.run != nil && s.run.hasPlace || s.membership.mayBeRunning)
}

// awaitPlaceInGroup returns once the service's awake group, if it has one, has room for it, and records in r that it has a place. It
// evicts idle members for that, and emits a wake step if the group is full. It fails with [ErrTimeout] if ctx ends first.
func (s *Service) awaitPlaceInGroup(ctx context.Context, r *run) error {
	s.mu.Lock()
	g, name := s.membership.group, s.spec.Name
	if r.hasPlace = s.hasPlaceLocked(); r.hasPlace || g == nil {
		s.mu.Unlock()
		return nil
	}
	r.whyQueued = fmt.Sprintf("others are ahead of it for a place in its awake group %q", g.name)
	g.notifyChange()
	s.mu.Unlock()

	announced := false
	err := s.watcher.makeRoom(ctx, g, 1, "making room for "+name, func(occupants []string) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if r.hasPlace = occupants == nil; r.hasPlace || s.run != r {
			return
		}
		r.whyQueued = fmt.Sprintf("its awake group %q is full with %s", g.name, strings.Join(occupants, ", "))
		if !announced {
			announced = true
			s.emitWakeStepLocked(EventWakingDependency, "waiting for a place in the group %s", g.name)
		}
	})
	if err != nil {
		s.withLock(func() {
			err = fmt.Errorf("%w after %s: %s; wait for those, or raise max_awake", ErrTimeout, r.timeout, r.whyQueued)
		})
	}
	return err
}

// enforceGroupLimitLocked evicts idle members in the background, until the service's awake group, if any, is within its limit or
// the wake timeout has passed. It is for a container that somebody else has started, which did not wait for a place.
func (s *Service) enforceGroupLimitLocked() {
	if g, r := s.membership.group, s.run; g != nil {
		s.watcher.background.Go(func() {
			ctx, cancel := context.WithTimeout(r.ctx, r.timeout)
			defer cancel()
			_ = s.watcher.makeRoom(ctx, g, 0, "too many of the group "+g.name+" are awake", func([]string) {}) // if all members are busy, they stay awake
		})
	}
}

// makeRoom evicts the least recently used of the group's idle members, until the wanted number of places is free or
// ctx ends. While it waits, it calls report with the names of the members that have a place. On success it calls report with nil.
// If the group's wakes wait for each other's places, it fails the newest of them.
func (w *Watcher) makeRoom(ctx context.Context, g *awakeGroup, wanted int, reason string, report func(occupants []string)) error {
	if err := g.evictionLock.Acquire(ctx); err != nil {
		return err
	}
	defer g.evictionLock.Release()
	var evicted []*Service
	evictOnly := func(chosen []*Service) {
		for _, s := range evicted {
			if !slices.Contains(chosen, s) {
				s.setEviction("")
			}
		}
		for _, s := range chosen {
			s.setEviction(reason)
		}
		evicted = chosen
	}
	defer evictOnly(nil)

	for {
		scan := scanOccupancy(w.membersOf(g))
		excess := len(scan.occupants) + wanted - scan.limit
		if excess <= 0 {
			report(nil)
			return nil
		}
		var names []string
		var chosen []*Service
		for _, o := range scan.occupants {
			names = append(names, o.name)
			if excess > 0 && !o.busy {
				chosen = append(chosen, o.services...)
				excess--
			}
		}
		evictOnly(chosen)
		report(names)
		scan.breakDeadlock(g.name)
		select {
		case <-g.changed:
		case <-time.After(evictionIdleTimeout): // timed leases and awake hours end without a notification
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// setEviction asks the service to sleep as soon as it is briefly idle, for the given reason. An empty reason withdraws the request.
func (s *Service) setEviction(reason string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.membership.evictionReason != reason {
		s.membership.evictionReason = reason
		s.resetTimerLocked()
	}
}
