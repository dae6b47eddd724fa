package pool

import (
	"cmp"
	"maps"
	"slices"

	"dormouse/config"
	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/watcher"
)

// View describes a pool at one moment.
type View struct {
	Workload *config.Workload
	// Draining is set if the workload is gone.
	Draining bool
	// Depth is the depth in effect, which is Created where a launcher cannot run.
	Depth  config.Depth
	Counts map[store.Status]int
	// Err is why the pool cannot create containers.
	Err     error
	Backlog state.Backlog
	// Watches counts the state directories that are watched for file_idle_ttl.
	Watches                     int
	IdleResets, IdleExpirations int64
}

// ContainerView describes a container at one moment.
type ContainerView struct {
	store.Container
	Tenant string
	// Service is set while the container is claimed.
	Service  *watcher.Service
	Workload *config.Workload
	// Err is why the container could not be removed.
	Err error
}

// View describes all pools and containers, each sorted by id. It takes the pools' backlogs
// from backlogs, and the services from services, which has one for each tenant with an active claim.
func (s *Set) View(backlogs map[string]state.Backlog, services map[store.Key]*watcher.Service) (pools []View, containers []ContainerView) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for _, id := range slices.Sorted(maps.Keys(s.pools)) {
		p := s.pools[id]
		w := p.Workload()
		view := View{
			Workload: w, Draining: p.deleted, Depth: p.depthLocked(), Counts: map[store.Status]int{}, Err: p.creation.Err, Backlog: backlogs[id],
			IdleResets: p.IdleResets.Load(), IdleExpirations: p.IdleExpirations.Load(),
		}
		if err := s.checkUsableLocked(id); err != nil && !p.deleted {
			view.Err = err
		}
		for c := range p.containers {
			status, service := c.state.Status(), services[store.Key{Pool: id, Tenant: c.tenant}]
			view.Counts[status]++
			if service != nil && w.Pool.FileIdleTTL > 0 {
				view.Watches++
			}
			containers = append(containers, ContainerView{Container: c.row(status), Tenant: c.tenant, Service: service, Workload: w, Err: c.removal.Err})
		}
		pools = append(pools, view)
	}
	slices.SortFunc(containers, func(a, b ContainerView) int { return cmp.Compare(a.ID, b.ID) })
	return pools, containers
}
