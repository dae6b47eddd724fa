package watcher

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"dormouse/provider"
)

// occupancy says which members of an awake group have a place, and which wait for one. It is read with one
// service's lock at a time, so it is only advice: each service still decides under its own lock whether it sleeps.
type occupancy struct {
	// limit is the lowest max_awake that any member sets, or 1 if none sets it.
	limit int
	// occupants are in the order in which they should give up their places.
	occupants []occupant
	queued    []queuedWake
}

// occupant is a member that has a place.
type occupant struct {
	name string
	// services are the member and all its dependents, which have to sleep before it can.
	services []*Service
	// lastUse is the latest use of any of those services, and busy is set if any of them is busy.
	lastUse time.Time
	busy    bool
}

// queuedWake is a member's wake that waits for a place.
type queuedWake struct {
	service *Service
	run     *run
	began   time.Time
}

// scanOccupancy reads the occupancy of the awake group that has these members.
func scanOccupancy(members []*Service) (scan occupancy) {
	for _, s := range members {
		s.mu.Lock()
		if limit := s.spec.Sleep.MaxAwake; limit > 0 && (scan.limit == 0 || limit < scan.limit) {
			scan.limit = limit
		}
		name, hasPlace, stopping := s.spec.Name, s.hasPlaceLocked(), s.state == Stopping
		if !hasPlace && s.run != nil && s.run.whyQueued != "" {
			scan.queued = append(scan.queued, queuedWake{s, s.run, s.run.began})
		}
		s.mu.Unlock()
		if hasPlace && stopping {
			scan.occupants = append(scan.occupants, occupant{name: name, services: []*Service{s}})
		} else if hasPlace {
			scan.occupants = append(scan.occupants, newOccupant(name, s.selfAndDependents()))
		}
	}
	slices.SortFunc(scan.occupants, func(a, b occupant) int {
		return cmp.Or(a.lastUse.Compare(b.lastUse), strings.Compare(a.name, b.name))
	})
	scan.limit = max(scan.limit, 1)
	return scan
}

// newOccupant returns the occupant for a member and its dependents, with their latest use and whether any is busy.
func newOccupant(name string, services []*Service) occupant {
	o := occupant{name: name, services: services}
	for _, s := range services {
		s.withLock(func() {
			o.lastUse = latest(o.lastUse, s.idle.lastUse)
			o.busy = o.busy || s.isBusyLocked()
		})
	}
	return o
}

// isBusyLocked reports whether anything other than its dependents forbids evicting the service: a client, a wake under
// way, a [Spec.Obstacle], a timed lease or awake hours, or that it is outside any group and never sleeps.
func (s *Service) isBusyLocked() bool {
	neverSleeps := s.membership.group == nil && !s.hasIdleTimeoutLocked() && s.container.State == provider.Running
	return s.leases.count > len(s.leases.dependents) || s.state == Starting || s.spec.Obstacle != nil || neverSleeps ||
		s.run != nil && time.Now().Before(s.keptAwakeUntilLocked())
}

// selfAndDependents lists the service and the services that have a lease on it, directly or through other services.
func (s *Service) selfAndDependents() []*Service {
	all := []*Service{s}
	for i := 0; i < len(all); i++ {
		service := all[i]
		service.withLock(func() {
			for dependent := range service.leases.dependents {
				if !slices.Contains(all, dependent) {
					all = append(all, dependent)
				}
			}
		})
	}
	return all
}

// breakDeadlock fails the newest of the queued wakes that are involved, if every place in the group is kept for
// a wake that cannot finish without another place. That frees the failed wake's places for the other wakes.
func (scan occupancy) breakDeadlock(groupName string) {
	var pinned []string
	var newest queuedWake
	for _, q := range scan.queued {
		stalled := slices.DeleteFunc(q.service.selfAndDependents(), func(s *Service) (notWaking bool) {
			s.withLock(func() { notWaking = s.run == nil || s.run.started })
			return notWaking
		})
		for _, o := range scan.occupants {
			if slices.ContainsFunc(o.services, func(s *Service) bool { return slices.Contains(stalled, s) }) {
				pinned = append(pinned, o.name)
				if newest.run == nil || q.began.After(newest.began) {
					newest = q
				}
			}
		}
	}
	slices.Sort(pinned)
	if pinned = slices.Compact(pinned); len(pinned) >= scan.limit {
		newest.service.failRunIfCurrent(newest.run, fmt.Errorf(
			"its awake group %q is full with %s, held by wakes that need another place; raise max_awake, or take dependencies out of the group",
			groupName, strings.Join(pinned, ", ")))
	}
}
