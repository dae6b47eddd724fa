package watcher

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"dormouse/provider"
)

// pressedIdle is the idle timeout of a service whose place another wants. It
// outlasts the pause between a loading page and the page that follows it.
const pressedIdle = time.Second

// group is a set of services of which only so many may be awake.
type group struct {
	name    string
	members map[*Service]struct{} // under the watcher's lock
	// turn is a lock, held by the one service that is making room.
	turn chan struct{}
	// stirred tells that one that a member has become idle, or has changed state.
	stirred chan struct{}
}

// join moves s to the named group, or to none. s.mu is held.
func (s *Service) join(name string) {
	if s.group == nil && name == "" || s.group != nil && s.group.name == name {
		return
	}
	w := s.watcher
	w.mu.Lock()
	defer w.mu.Unlock()
	if old := s.group; old != nil {
		if delete(old.members, s); len(old.members) == 0 {
			delete(w.groups, old.name)
		}
		old.stir()
	}
	if s.group = w.groups[name]; s.group == nil && name != "" {
		s.group = &group{name: name, members: map[*Service]struct{}{}, turn: make(chan struct{}, 1), stirred: make(chan struct{}, 1)}
		w.groups[name] = s.group
	}
	if s.group != nil {
		s.group.members[s] = struct{}{}
	}
}

func (g *group) stir() {
	select {
	case g.stirred <- struct{}{}:
	default:
	}
}

// hasPlace reports whether the service counts against its group's limit. A
// ladder shows that a pause is not enough for it.
func (s *Service) hasPlace() bool {
	return !s.gone && (s.container.State == provider.Running || s.state == Stopping || s.run != nil && s.run.placed ||
		s.container.State == provider.Paused && s.spec.Sleep.StopAfter > 0)
}

// takePlace waits until the service's group has room for it.
func (s *Service) takePlace(ctx context.Context, r *run) error {
	var g *group
	var name string
	s.locked(func() {
		if name, r.placed = s.spec.Name, s.hasPlace(); !r.placed {
			g = s.group
		}
	})
	if g == nil {
		return nil
	}
	full := "the group is full"
	err := s.watcher.makeRoom(ctx, g, 1, "making room for "+name, func(awake []string) {
		s.locked(func() {
			if r.placed = awake == nil; !r.placed {
				if r.crowded == "" {
					s.step(EventWakingDependency, "waiting for a place in the group %s", g.name)
				}
				full = fmt.Sprintf("its awake group %q is full with %s", g.name, strings.Join(awake, ", "))
				r.crowded = full
			}
		})
	})
	if err != nil {
		return fmt.Errorf("%w after %s: %s; wait for those, or raise max_awake", ErrTimeout, r.timeout, full)
	}
	return nil
}

// trimGroup is for a container that somebody else has started. s.mu is held.
func (s *Service) trimGroup() {
	if g, r := s.group, s.run; g != nil {
		s.watcher.spawn(func() {
			ctx, cancel := context.WithTimeout(r.ctx, r.timeout)
			defer cancel()
			_ = s.watcher.makeRoom(ctx, g, 0, "too many of the group "+g.name+" are awake", func([]string) {}) // if all are busy, they stay
		})
	}
}

// occupant is a member with a place, at one moment.
type occupant struct {
	*Service
	name    string
	lastUse time.Time
	busy    bool
}

// makeRoom presses the least recently used of the idle members to sleep, until
// spare places are free. It tells report who is in the way, and last of all nil.
func (w *Watcher) makeRoom(ctx context.Context, g *group, spare int, reason string, report func(awake []string)) error {
	select {
	case g.turn <- struct{}{}:
		defer func() { <-g.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	var pressed []*Service
	press := func(chosen []*Service) {
		for _, s := range slices.Concat(pressed, chosen) {
			if was, is := slices.Contains(pressed, s), slices.Contains(chosen, s); was != is {
				s.locked(func() {
					if s.pressedBy = ""; is {
						s.pressedBy = reason
					}
					s.rearm()
				})
			}
		}
		pressed = chosen
	}
	defer press(nil)

	for {
		occupants, limit := w.survey(g)
		excess := len(occupants) + spare - limit
		if excess <= 0 {
			report(nil)
			return nil
		}
		var names []string
		var chosen []*Service
		for _, o := range occupants {
			if names = append(names, o.name); excess > 0 && !o.busy {
				chosen, excess = append(chosen, o.Service), excess-1
			}
		}
		press(chosen)
		report(names)
		select {
		case <-g.stirred:
		case <-time.After(pressedIdle): // bookings and hours end without a word
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// survey lists the members that have a place, in the order in which they should
// give it up. The limit is the lowest that any member sets, or else one.
func (w *Watcher) survey(g *group) (occupants []occupant, limit int) {
	w.mu.Lock()
	members := slices.Collect(maps.Keys(g.members))
	w.mu.Unlock()
	for _, s := range members {
		s.locked(func() {
			if own := s.spec.Sleep.MaxAwake; own > 0 && (limit == 0 || own < limit) {
				limit = own
			}
			if s.hasPlace() {
				busy := s.leases > 0 || s.state == Starting || s.spec.Obstacle != nil || s.run != nil && time.Now().Before(s.promised())
				o := occupant{s, s.spec.Name, s.lastUse, busy}
				if s.state == Stopping { // on its way out already
					o.lastUse, o.busy = time.Time{}, false
				}
				occupants = append(occupants, o)
			}
		})
	}
	slices.SortFunc(occupants, func(a, b occupant) int {
		return cmp.Or(a.lastUse.Compare(b.lastUse), strings.Compare(a.name, b.name))
	})
	return occupants, max(limit, 1)
}
