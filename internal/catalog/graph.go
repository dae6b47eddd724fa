package catalog

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"dormouse/config"
	"dormouse/internal/spelling"
	"dormouse/provider"
)

// dependency is a [config.Dependency] with its name resolved.
type dependency struct {
	on        *planned
	condition config.Condition
}

// graph adds services to a plan, each after those it depends on.
type graph struct {
	plan     *plan
	complete bool
	named    map[string]*entry
	aliased  map[string]*entry
	composed map[composeService][]*entry
	added    map[*entry]*planned
	path     []*planned // from where the walk began to where it is
}

func newGraph(entries []*entry, p *plan, complete bool) *graph {
	g := &graph{
		plan: p, complete: complete, named: map[string]*entry{}, aliased: map[string]*entry{},
		composed: map[composeService][]*entry{}, added: map[*entry]*planned{},
	}
	for _, e := range entries {
		g.named[e.container.Name] = e
		for _, route := range e.service.Routes {
			g.aliased[route.Alias] = cmp.Or(g.aliased[route.Alias], e)
		}
		if service, ok := composeServiceOf(e.container); ok {
			g.composed[service] = append(g.composed[service], e)
		}
	}
	return g
}

func (g *graph) add(e *entry) *planned {
	if s := g.added[e]; s != nil {
		return s
	}
	s := &planned{entry: e}
	g.added[e] = s
	g.warnOfAutoRemove(e)
	g.path = append(g.path, s)
	for _, d := range e.service.DependsOn {
		found := g.resolve(e, d)
		switch {
		case len(found) > 0 || d.Optional:
		case !g.complete:
			// It may be on the engine that we have yet to hear from, so this is no fault.
			s.obstacle = fmt.Errorf("it depends on %q, which no connected engine has: %w", d.Name, provider.ErrUnavailable)
		default:
			g.obstruct(s, d.Place, fmt.Sprintf("it depends on %q, which does not exist", d.Name),
				spelling.Suggest(d.Name, g.namesFor(e), "create it, or take it off the list"))
		}
		for _, other := range found {
			if start := slices.Index(g.path, g.added[other]); start >= 0 {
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

// warnOfAutoRemove reports a container that its settings would have stopped, and so deleted.
func (g *graph) warnOfAutoRemove(e *entry) {
	sleep := &e.service.Sleep
	maySleep := sleep.IdleTimeout > 0 || sleep.Group != "" || !e.selected // which leaves a dependency
	wouldStop := sleep.Method() != config.Pause || sleep.StopAfter > 0
	if e.container.AutoRemove && maySleep && wouldStop {
		g.plan.faults = append(g.plan.faults, config.Fault{
			Severity: config.Warning, Service: e.container.Name, Place: "the container's AutoRemove",
			Problem: "it was started with --rm, so a stop would delete it with its anonymous volumes",
			Fix:     "create it without --rm, or set proxy.stop_method to pause and no proxy.stop_after",
			Effect:  "it is paused in place of stopped",
		})
	}
}

// resolve looks in the container's own Compose project first, then at
// containers' names, and last, as GoDoxy does, at aliases.
func (g *graph) resolve(from *entry, d config.Dependency) []*entry {
	own, _ := composeServiceOf(from.container)
	if replicas := g.composed[composeService{own.project, d.Name}]; len(replicas) > 0 || d.Optional {
		return replicas // Compose means nothing outside its project
	}
	lower := strings.ToLower(d.Name) // as the names of processes and aliases are kept
	if e := cmp.Or(g.named[d.Name], g.named[lower]); e != nil {
		return []*entry{e}
	}
	if e := g.aliased[lower]; e != nil && e != from {
		return []*entry{e}
	}
	return nil
}

// namesFor lists what a misspelt word in e's dependencies may have meant.
func (g *graph) namesFor(e *entry) []string {
	names := slices.AppendSeq([]string{string(config.Started), string(config.Healthy), string(config.Completed)}, maps.Keys(g.named))
	own, _ := composeServiceOf(e.container)
	for service := range g.composed {
		if service.project == own.project {
			names = append(names, service.service)
		}
	}
	return names
}

func (g *graph) reportCycle(members []*planned, place string) {
	var names []string
	for _, s := range members {
		names = append(names, s.container.Name)
	}
	cycle := strings.Join(append(names, names[0]), " -> ")
	for _, s := range members {
		g.obstruct(s, place, "dependencies form a cycle: "+cycle, "remove one of them")
	}
}

func (g *graph) obstruct(s *planned, place, problem, fix string) {
	s.obstacle = errors.New(problem + "; " + fix)
	g.plan.fault(s.entry, place, problem, fix, "it is neither woken nor put to sleep")
}
