package watcher

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"dormouse/provider"
)

// census is a look at a group. It takes one service's lock at a time, so it is
// only advice: each service still decides for itself whether it may sleep.
type census struct {
	// limit is the lowest that any member sets, or else one.
	limit int
	// occupants are in the order in which they should give up their places.
	occupants []occupant
	queued    []queued
}

// occupant is a member with a place.
type occupant struct {
	name string
	// users are the member and all that hold it, which have to sleep first.
	// The rest is about them together.
	users   []*Service
	lastUse time.Time
	busy    bool
}

// queued is a member's wake that waits for a place.
type queued struct {
	service *Service
	run     *run
	began   time.Time
}

func (w *Watcher) survey(g *group) (c census) {
	w.mu.Lock()
	members := slices.Collect(maps.Keys(g.members))
	w.mu.Unlock()
	for _, s := range members {
		var name string
		var placed, leaving bool
		s.locked(func() {
			if own := s.spec.Sleep.MaxAwake; own > 0 && (c.limit == 0 || own < c.limit) {
				c.limit = own
			}
			name, placed, leaving = s.spec.Name, s.hasPlace(), s.state == Stopping
			if !placed && s.run != nil && s.run.crowded != "" {
				c.queued = append(c.queued, queued{s, s.run, s.run.began})
			}
		})
		if leaving && placed {
			c.occupants = append(c.occupants, occupant{name: name, users: []*Service{s}})
		} else if placed {
			c.occupants = append(c.occupants, s.asOccupant(name))
		}
	}
	slices.SortFunc(c.occupants, func(a, b occupant) int {
		return cmp.Or(a.lastUse.Compare(b.lastUse), strings.Compare(a.name, b.name))
	})
	c.limit = max(c.limit, 1)
	return c
}

func (s *Service) asOccupant(name string) occupant {
	o := occupant{name: name, users: s.users()}
	for _, user := range o.users {
		user.locked(func() { o.lastUse, o.busy = latest(o.lastUse, user.lastUse), o.busy || user.isBusy() })
	}
	return o
}

// isBusy reports whether anything but its dependents forbids hastening the service's sleep.
func (s *Service) isBusy() bool {
	sleepless := s.group == nil && s.terms().idleTimeout == 0 && s.loan == nil && s.container.State == provider.Running
	return s.leases > len(s.dependents) || s.state == Starting || s.spec.Obstacle != nil || sleepless ||
		s.run != nil && time.Now().Before(s.promised())
}

// users lists the service and those that hold it, directly or through others.
func (s *Service) users() []*Service {
	all := []*Service{s}
	for i := 0; i < len(all); i++ {
		user := all[i]
		user.locked(func() {
			for dependent := range user.dependents {
				if !slices.Contains(all, dependent) {
					all = append(all, dependent)
				}
			}
		})
	}
	return all
}

// breakDeadlock fails one wake if every place is held for wakes that cannot
// finish without another place. That frees what it held for the others.
func (c census) breakDeadlock(g *group) {
	var pinned []string
	var youngest queued
	for _, q := range c.queued {
		stalled := slices.DeleteFunc(q.service.users(), func(s *Service) (past bool) {
			s.locked(func() { past = s.run == nil || s.run.up })
			return past
		})
		for _, o := range c.occupants {
			if slices.ContainsFunc(o.users, func(s *Service) bool { return slices.Contains(stalled, s) }) {
				if pinned = append(pinned, o.name); youngest.run == nil || q.began.After(youngest.began) {
					youngest = q
				}
			}
		}
	}
	slices.Sort(pinned)
	if pinned = slices.Compact(pinned); len(pinned) < c.limit {
		return
	}
	s := youngest.service
	s.locked(func() {
		if s.run == youngest.run {
			s.fail(fmt.Errorf("its awake group %q is full with %s, held by wakes that need another place; raise max_awake, or take dependencies out of the group",
				g.name, strings.Join(pinned, ", ")))
		}
	})
}
