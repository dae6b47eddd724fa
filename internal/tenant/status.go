package tenant

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"dormouse/config"
	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/watcher"
)

// State is where a tenant stands.
type State string

// The states of a tenant.
const (
	Claiming State = "claiming"
	Claimed  State = "claimed"
	Reserved State = "reserved"
	Released State = "released"
	Expired  State = "expired"
)

// Status describes a tenant. Asking for it is not activity.
type Status struct {
	store.Tenant
	State     State
	Container string
	// Times, Service and EndsAt are set for a claim. EndsAt is zero without a max_lifetime.
	Times   store.Claim
	Service *watcher.Service
	// EndsAt is also set for a reservation.
	EndsAt time.Time
	// Sockets is the local directory of the container's comm volume.
	Sockets string
	Sync    state.Status
	// Node is set in a cluster, for a tenant that has an owner.
	Node store.Node
}

// Status describes one tenant.
func (m *Manager) Status(ctx context.Context, tenant, pool string) (Status, error) {
	key, err := m.locate(ctx, tenant, pool)
	var row store.Tenant
	if err == nil {
		row, err = m.known(ctx, key)
	}
	if err != nil {
		return Status{}, fmt.Errorf("look up %q: %w", tenant, err)
	}
	return m.status(ctx, row)
}

// Tenants describes up to limit tenants that sort after the given one.
func (m *Manager) Tenants(ctx context.Context, after store.Key, limit int) ([]Status, error) {
	rows, err := m.Store.Tenants(ctx, after, limit)
	if err != nil {
		return nil, err
	}
	all := make([]Status, len(rows))
	var group errgroup.Group
	group.SetLimit(statusesAtOnce)
	for i, row := range rows {
		group.Go(func() (err error) {
			all[i], err = m.status(ctx, row)
			return err
		})
	}
	return all, group.Wait()
}

// statusesAtOnce is how many tenants of a list are described side by side, since each may need a word with its sink.
const statusesAtOnce = 16

func (m *Manager) status(ctx context.Context, row store.Tenant) (Status, error) {
	sync, err := m.State.Status(ctx, row.Key)
	status := Status{Tenant: row, State: Released, Sync: sync}
	if err == nil && m.Cluster != nil {
		err = m.describeElsewhere(ctx, &status)
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	if s := m.seats[row.Key]; s != nil && s.container != nil && s.container.Status != store.Retiring && !s.title.lapsed() {
		status.Container, status.Sockets = s.container.ID, m.State.Local.VolumeDir(s.container.ID, "comm")
		switch c := s.claim; {
		case c != nil:
			status.State, status.Service = Claimed, c.service
			c.describe(&status)
		case s.container.Status == store.Reserved:
			status.State, status.EndsAt = Reserved, s.container.reservedUntil
		default:
			status.State = Claiming
		}
	} else if s != nil && (s.displaced != nil || len(s.flights) > 0) {
		status.State = Claiming
	}
	if status.Expiry.Code != "" {
		status.State = Expired
	}
	return status, err
}

func (c *claim) describe(status *Status) {
	if expiry := c.expired(); expiry != nil {
		status.Expiry = expiry.Expiry
	}
	limits := &c.pool.workload.Load().Limits
	c.mu.Lock()
	defer c.mu.Unlock()
	if status.Times = c.current(limits); limits.MaxLifetime > 0 {
		status.EndsAt = c.times.Created.Add(limits.MaxLifetime)
	}
}

// PoolServiceName is the service name under which the requests to a pool's tenants are
// counted. Anyone can make a tenant's name up, so that must not become a label.
func PoolServiceName(pool string) string { return store.Key{Pool: pool, Tenant: "*"}.String() }

// View is the pools at one moment.
type View struct {
	// Pools and Containers are sorted by id.
	Pools      []PoolView
	Containers []ContainerView
	Repairs    map[Repair]int
}

// PoolView is one pool of a [View].
type PoolView struct {
	Workload *config.Workload
	Draining bool
	// Depth is the one in effect, which is Created where a launcher cannot run.
	Depth  config.Depth
	Counts map[store.Status]int
	// Err is why it cannot make containers.
	Err     error
	Backlog state.Backlog
	// Watches counts the state directories that are followed for file_idle_ttl.
	Watches                     int
	IdleResets, IdleExpirations int64
}

// ContainerView is one container of a [View].
type ContainerView struct {
	store.Container
	Tenant string
	// Service is set while it is claimed.
	Service  *watcher.Service
	Workload *config.Workload
	// Err is why it could not be removed.
	Err error
}

// View returns the pools as they are now.
func (m *Manager) View() View {
	backlogs := m.State.Backlogs()
	m.mu.RLock()
	defer m.mu.RUnlock()
	v := View{Repairs: maps.Clone(m.repairs)}
	if rebuilt := m.State.RebuiltTenants(); rebuilt > 0 {
		v.Repairs[TenantRebuilt] = rebuilt
	}
	for _, id := range slices.Sorted(maps.Keys(m.pools)) {
		p := m.pools[id]
		w := p.workload.Load()
		view := PoolView{
			Workload: w, Draining: p.deleted, Depth: p.depth(), Counts: map[store.Status]int{}, Err: p.creation.err, Backlog: backlogs[id],
			IdleResets: p.idleResets.Load(), IdleExpirations: p.idleExpirations.Load(),
		}
		if _, err := m.usable(id); err != nil && !p.deleted {
			view.Err = err
		}
		for c := range p.containers {
			view.Counts[c.Status]++
			container := ContainerView{Container: c.Container, Tenant: c.tenant, Workload: w, Err: c.removal.err}
			if s := m.seats[store.Key{Pool: id, Tenant: c.tenant}]; s != nil && s.claim != nil {
				if container.Service = s.claim.service; w.Pool.FileIdleTTL > 0 {
					view.Watches++
				}
			}
			v.Containers = append(v.Containers, container)
		}
		v.Pools = append(v.Pools, view)
	}
	slices.SortFunc(v.Containers, func(a, b ContainerView) int { return cmp.Compare(a.ID, b.ID) })
	return v
}
