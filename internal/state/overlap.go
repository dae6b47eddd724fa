package state

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"dormouse/config"
	"dormouse/internal/state/sink"
)

// locateTimeout limits the time for resolving the symlinks in a directory sink's path.
const locateTimeout = time.Second

// prefixPattern is where all the tenants of a pool have their objects: the sink's location and then its prefix,
// split at the slashes. One of its names has the variable for the tenant's id.
type prefixPattern []string

// newPrefixPattern returns the pattern for a sink's location and a prefix in that sink.
func newPrefixPattern(location, prefix string) prefixPattern {
	return strings.Split(strings.TrimSuffix(location+prefix, "/"), "/")
}

// namesMayMatch reports whether two names from prefix patterns can be
// equal, for some values of the tenant variable in each.
func namesMayMatch(a, b string) bool {
	beforeA, afterA, variesA := strings.Cut(a, config.TenantVariable)
	beforeB, afterB, variesB := strings.Cut(b, config.TenantVariable)
	switch {
	case variesA && variesB:
		beginAlike := strings.HasPrefix(beforeA, beforeB) || strings.HasPrefix(beforeB, beforeA)
		endAlike := strings.HasSuffix(afterA, afterB) || strings.HasSuffix(afterB, afterA)
		return beginAlike && endAlike
	case variesA:
		id, begins := strings.CutPrefix(b, beforeA)
		id, ends := strings.CutSuffix(id, afterA)
		return begins && ends && id != "" && id[0] != '.'
	case variesB:
		return namesMayMatch(b, a)
	default:
		return a == b
	}
}

// contains reports whether a folder can be the prefix of one of the pattern's tenants, or lie below that.
func (p prefixPattern) contains(folder []string) bool {
	return len(folder) >= len(p) && slices.EqualFunc(p, folder[:len(p)], namesMayMatch)
}

// hasNested reports whether some objects fit both patterns, and belong to other because that is at least as
// specific as p. It is false for equal patterns: such pools share each tenant's plain files, as is intended.
func (p prefixPattern) hasNested(other prefixPattern) bool {
	if slices.Equal(p, other) || !p.contains(other) {
		return false
	}
	return len(other) > len(p) || len(strings.Join(other, "")) >= len(strings.Join(p, ""))
}

// plainScope says which objects under the prefix of one pool's tenant
// belong to other pools, and so are not its plain files.
type plainScope struct {
	// location is the [sink.Location] of the pool's sink.
	location string
	pattern  prefixPattern
	// nested has the patterns of the pools that are nested in this one, by pool.
	nested map[string]prefixPattern
}

// isForeign reports whether an object may be a plain file of another pool's tenant.
func (s plainScope) isForeign(key string) bool {
	names := strings.Split(s.location+key, "/")
	for _, pattern := range s.nested {
		if pattern.contains(names[:len(names)-1]) {
			return true
		}
	}
	return false
}

// withDefaultSink returns settings, pointed at the folder "sink" in the data directory if they name no sink.
func (l Local) withDefaultSink(settings config.Sink) config.Sink {
	if settings.Type == "" {
		settings.Type, settings.Path = config.DirSink, filepath.Join(l.Dir, "sink")
	}
	return settings
}

// locateSinks returns the [sink.Location] of each sink, by which they can be compared. If there is only one sink,
// its location is left empty.
func locateSinks(ctx context.Context, sinks []config.Sink) []string {
	locations := make([]string, len(sinks))
	if len(sinks) < 2 {
		return locations
	}
	ctx, cancel := context.WithTimeout(ctx, locateTimeout)
	defer cancel()
	// A place is looked up once, so that its pools agree on it even if that fails.
	lookups := map[config.Sink]func() string{}
	var locating sync.WaitGroup
	for i, s := range sinks {
		place := config.Sink{Type: s.Type, Path: s.Path, Endpoint: s.Endpoint, Bucket: s.Bucket}
		if lookups[place] == nil {
			lookups[place] = sync.OnceValue(func() string { return sink.Location(ctx, place) })
		}
		lookup := lookups[place]
		locating.Go(func() { locations[i] = lookup() })
	}
	locating.Wait()
	return locations
}

// sinksOf returns each workload's sink, with the default filled in.
func (l Local) sinksOf(workloads []*config.Workload) (sinks []config.Sink) {
	for _, w := range workloads {
		sinks = append(sinks, l.withDefaultSink(w.Sync.Sink))
	}
	return sinks
}

// plainScopes returns the plainScope of each workload. locations has those of the workloads' sinks, in the same order.
func plainScopes(workloads []*config.Workload, locations []string) []plainScope {
	scopes := make([]plainScope, len(workloads))
	for i, w := range workloads {
		scopes[i] = plainScope{locations[i], newPrefixPattern(locations[i], w.Sync.Sink.Prefix), map[string]prefixPattern{}}
	}
	for _, outer := range scopes {
		for i, other := range scopes {
			if outer.pattern.hasNested(other.pattern) {
				outer.nested[workloads[i].ID] = other.pattern
			}
		}
	}
	return scopes
}

// Overlaps returns a warning for each pool under whose tenants' prefixes another pool has its objects, or the
// database has its backups.
func (l Local) Overlaps(ctx context.Context, workloads []*config.Workload, backups config.Sink) (faults config.Faults) {
	sinks := l.sinksOf(workloads)
	if backups.Type != "" {
		sinks = append(sinks, backups)
	}
	locations := locateSinks(ctx, sinks)
	for i, scope := range plainScopes(workloads, locations) {
		warn := func(problem, effect string) {
			faults = append(faults, config.Fault{
				Severity: config.Warning, Place: "the workload " + workloads[i].ID + ": sync.sink", Problem: problem,
				Fix: "give each a prefix that begins with a name of its own, and move the objects", Effect: effect,
			})
		}
		for j, other := range workloads {
			if _, nested := scope.nested[other.ID]; nested {
				warn(fmt.Sprintf("the prefix of the pool %s, %s, is nested in this one, %s", other.ID, sinks[j], sinks[i]),
					fmt.Sprintf("no tenant of %s gets a plain file that may belong to a tenant of %s", workloads[i].ID, other.ID))
			}
		}
		if backups.Type != "" && scope.pattern.contains(newPrefixPattern(locations[len(workloads)], backups.Prefix)) {
			warn(fmt.Sprintf("backup_sink, %s, is nested in this prefix, %s", backups, sinks[i]),
				"no tenant gets the backups, but a key for that tenant's prefix would reach them")
		}
	}
	return faults
}
