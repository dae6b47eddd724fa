package catalog

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"dormouse/config"
	"dormouse/internal/engine"
	"dormouse/internal/spelling"
	"dormouse/provider"
)

// dependency is a [config.Dependency] with its name resolved.
type dependency struct {
	on        *plannedService
	condition config.Condition
}

// dependencyGraph adds services to a plan, each after the services that it depends on.
type dependencyGraph struct {
	plan *plan
	// complete says that every engine has been listed.
	complete bool
	byName   map[string]*entry
	byAlias  map[string]*entry
	// byIdentity has all replicas of each service that Compose or Swarm names.
	byIdentity map[engine.Identity][]*entry
	// path is the chain of services that add is working on, with the outermost first.
	path []*plannedService
}

// newDependencyGraph indexes entries by name, alias and identity. The graph adds nothing to p until its add method is called.
func newDependencyGraph(entries []*entry, p *plan, complete bool) *dependencyGraph {
	g := &dependencyGraph{
		plan: p, complete: complete,
		byName: map[string]*entry{}, byAlias: map[string]*entry{}, byIdentity: map[engine.Identity][]*entry{},
	}
	for _, e := range entries {
		g.byName[e.container.Name] = e
		for _, route := range e.service.Routes {
			g.byAlias[route.Alias] = cmp.Or(g.byAlias[route.Alias], e)
		}
		if r := e.replica(); r.Grouped {
			g.byIdentity[r.Identity] = append(g.byIdentity[r.Identity], e)
		}
	}
	return g
}

// add adds a container to the plan as a service, after adding its dependencies, unless it is there already, and
// returns that service. A service that lacks a required dependency, or is in a cycle, gets an obstacle in place of its
// dependencies, and a configuration error unless an engine that has not been listed may have the dependency.
func (g *dependencyGraph) add(e *entry) *plannedService {
	if s := g.plan.byEntry[e]; s != nil {
		return s
	}
	s := &plannedService{entry: e}
	g.plan.byEntry[e] = s
	g.plan.warnOfAutoRemove(e)
	g.path = append(g.path, s)
	for _, d := range e.service.DependsOn {
		found := g.resolve(e, d)
		switch {
		case len(found) > 0 || d.Optional:
		case !g.complete:
			// The dependency may be on an engine that has not been listed yet, so this is no configuration error.
			s.obstacle = fmt.Errorf("it depends on %q, which no connected engine has: %w", d.Name, provider.ErrUnavailable)
		default:
			g.setObstacle(s, d.Place, fmt.Sprintf("it depends on %q, which does not exist", d.Name),
				spelling.Suggest(d.Name, g.spellingCandidates(e), "create it, or take it off the list"))
		}
		for _, other := range found {
			if start := slices.Index(g.path, g.plan.byEntry[other]); start >= 0 {
				g.reportCycle(g.path[start:], d.Place)
			} else {
				s.dependencies = append(s.dependencies, dependency{g.add(other), d.Condition})
			}
		}
	}
	g.path = g.path[:len(g.path)-1]
	if s.obstacle != nil {
		s.dependencies = nil
	}
	g.plan.services = append(g.plan.services, s)
	return s
}

// resolve returns the containers that a dependency of from names. It searches from's own Compose
// project or stack first. Unless the dependency is optional, it then searches the names of all
// engines' containers, and last, as GoDoxy does, the aliases of containers other than from.
func (g *dependencyGraph) resolve(from *entry, d config.Dependency) []*entry {
	// An optional dependency was recorded by Compose, which never refers to anything outside its project.
	if replicas := g.byIdentity[from.replica().Sibling(d.Name)]; len(replicas) > 0 || d.Optional {
		return replicas
	}
	lower := strings.ToLower(d.Name) // the names of processes, and aliases, are kept in lower case
	if e := cmp.Or(g.byName[d.Name], g.byName[lower]); e != nil {
		return []*entry{e}
	}
	if e := g.byAlias[lower]; e != nil && e != from {
		return []*entry{e}
	}
	return nil
}

// spellingCandidates lists the conditions and names that a misspelt word in e's dependencies may have meant.
func (g *dependencyGraph) spellingCandidates(e *entry) []string {
	names := slices.AppendSeq([]string{string(config.Started), string(config.Healthy), string(config.Completed)}, maps.Keys(g.byName))
	own := e.replica()
	for id := range g.byIdentity {
		if id == own.Sibling(id.Name) {
			names = append(names, id.Name)
		}
	}
	return names
}

// reportCycle gives each member of a dependency cycle an obstacle and a configuration error.
func (g *dependencyGraph) reportCycle(members []*plannedService, place string) {
	var names []string
	for _, s := range members {
		names = append(names, s.container.Name)
	}
	cycle := strings.Join(append(names, names[0]), " -> ")
	for _, s := range members {
		g.setObstacle(s, place, "dependencies form a cycle: "+cycle, "remove one of them")
	}
}

// setObstacle keeps a service from being woken or put to sleep, and adds the configuration error that says why.
func (g *dependencyGraph) setObstacle(s *plannedService, place, problem, fix string) {
	s.obstacle = errors.New(problem + "; " + fix)
	g.plan.addError(s.entry, place, problem, fix, "it is neither woken nor put to sleep")
}
