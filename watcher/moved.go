package watcher

import (
	"maps"
	"slices"

	"dormouse/config"
)

// followRouteLocked returns the goal for the route that has replaced g's, if a reload
// has moved that to another address. Nothing may ever answer at the old one again.
func (s *Service) followRouteLocked(g goal) goal {
	old := g.route
	if old == nil || slices.Contains(s.spec.Routes, old) {
		return g
	}
	i := slices.IndexFunc(s.spec.Routes, func(r *config.Route) bool {
		return r.Alias == old.Alias && r.Scheme == old.Scheme && (r.Port != old.Port || r.Host != old.Host)
	})
	if i >= 0 {
		g.route = s.spec.Routes[i]
	}
	return g
}

// followRoutesLocked moves the checks that are still waiting to their routes' new addresses.
func (s *Service) followRoutesLocked() {
	for g, c := range maps.Clone(s.run.checks) {
		if next := s.followRouteLocked(g); next != g && c.target == nil {
			s.dropCheck(g)
			s.ask(next)
		}
	}
}
