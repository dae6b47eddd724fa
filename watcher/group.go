package watcher

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"dormouse/internal/syncx"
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
	turn syncx.Semaphore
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
		s.group = &group{name: name, members: map[*Service]struct{}{}, turn: syncx.NewSemaphore(1), stirred: make(chan struct{}, 1)}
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
		s.mayBeRunning || s.container.State == provider.Paused && s.spec.Sleep.StopAfter > 0)
}

// takePlace waits until the service's group has room for it.
func (s *Service) takePlace(ctx context.Context, r *run) error {
	var g *group
	var name string
	s.locked(func() {
		if name, r.placed = s.spec.Name, s.hasPlace(); !r.placed && s.group != nil {
			g, r.crowded = s.group, fmt.Sprintf("others are ahead of it for a place in its awake group %q", s.group.name)
			g.stir()
		}
	})
	if g == nil {
		return nil
	}
	told := false
	err := s.watcher.makeRoom(ctx, g, 1, "making room for "+name, func(awake []string) {
		s.locked(func() {
			if r.placed = awake == nil; r.placed || s.run != r {
				return
			}
			r.crowded = fmt.Sprintf("its awake group %q is full with %s", g.name, strings.Join(awake, ", "))
			if !told {
				told = true
				s.step(EventWakingDependency, "waiting for a place in the group %s", g.name)
			}
		})
	})
	if err != nil {
		s.locked(func() {
			err = fmt.Errorf("%w after %s: %s; wait for those, or raise max_awake", ErrTimeout, r.timeout, r.crowded)
		})
	}
	return err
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

// makeRoom presses the least recently used of the idle members to sleep, until
// spare places are free. It tells report who is in the way, and last of all nil.
func (w *Watcher) makeRoom(ctx context.Context, g *group, spare int, reason string, report func(awake []string)) error {
	if err := g.turn.Acquire(ctx); err != nil {
		return err
	}
	defer g.turn.Release()
	var pressed []*Service
	press := func(chosen []*Service) {
		for _, s := range pressed {
			if !slices.Contains(chosen, s) {
				s.press("")
			}
		}
		for _, s := range chosen {
			s.press(reason)
		}
		pressed = chosen
	}
	defer press(nil)

	for {
		c := w.survey(g)
		excess := len(c.occupants) + spare - c.limit
		if excess <= 0 {
			report(nil)
			return nil
		}
		var names []string
		var chosen []*Service
		for _, o := range c.occupants {
			if names = append(names, o.name); excess > 0 && !o.busy {
				chosen, excess = append(chosen, o.users...), excess-1
			}
		}
		press(chosen)
		report(names)
		c.breakDeadlock(g)
		select {
		case <-g.stirred:
		case <-time.After(pressedIdle): // bookings and hours end without a word
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// press hastens the service's sleep for a reason, or with none lets it be.
func (s *Service) press(reason string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pressedBy != reason {
		s.pressedBy = reason
		s.rearm()
	}
}
