package tenant

import (
	"context"
	"fmt"
	"time"

	"dormouse/config"
	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/internal/tenant/pool"
	"dormouse/watcher"
)

// maxStatusesAtOnce is how many tenants of a list are described in parallel, since each may need a request to its sink.
const maxStatusesAtOnce = 16

// State says whether a tenant has a claim, as the API reports it.
type State string

// The states of a tenant.
const (
	Claiming State = "claiming"
	Claimed  State = "claimed"
	Reserved State = "reserved"
	Released State = "released"
	Expired  State = "expired"
)

// Status describes a tenant.
type Status struct {
	store.Tenant
	State     State
	Container string
	// Times and Service are set for a claim.
	Times   store.ClaimTimes
	Service *watcher.Service
	// EndsAt is the end of a reservation, or of a claim that has a max_lifetime.
	EndsAt time.Time
	// Sockets is the local directory of the container's comm volume.
	Sockets string
	Sync    state.Status
	// Node is set in a cluster, for a tenant that has an owner.
	Node store.Node
}

// setClaimed describes an active claim that has these times, under the workload, which may be nil.
func (s *Status) setClaimed(times store.ClaimTimes, w *config.Workload) {
	s.State, s.Times = Claimed, times
	if w != nil && w.Limits.MaxLifetime > 0 {
		s.EndsAt = times.Created.Add(w.Limits.MaxLifetime)
	}
}

// Status describes one tenant. Asking does not count as activity.
func (m *Manager) Status(ctx context.Context, tenant, poolID string) (Status, error) {
	key, err := m.locate(ctx, tenant, poolID)
	var row store.Tenant
	if err == nil {
		row, err = m.lookUp(ctx, key)
	}
	if err != nil {
		return Status{}, fmt.Errorf("look up %q: %w", tenant, err)
	}
	return m.describe(ctx, row)
}

// Tenants describes up to limit tenants that sort after the given one.
func (m *Manager) Tenants(ctx context.Context, after store.Key, limit int) ([]Status, error) {
	rows, err := m.Store.Tenants(ctx, after, limit)
	if err != nil {
		return nil, err
	}
	all := make([]Status, len(rows))
	return all, inParallel(rows, maxStatusesAtOnce, func(i int, row store.Tenant) (err error) {
		all[i], err = m.describe(ctx, row)
		return err
	})
}

// describe returns the status of the tenant that has this row. In a cluster, what this node has in memory overrides the database.
func (m *Manager) describe(ctx context.Context, row store.Tenant) (Status, error) {
	sync, err := m.State.Status(ctx, row.Key)
	status := Status{Tenant: row, State: Released, Sync: sync}
	if err == nil && m.Cluster != nil {
		err = m.describeFromDatabase(ctx, &status)
	}
	m.describeFromSlot(&status)
	if status.Expiry.Code != "" {
		status.State = Expired
	}
	return status, err
}

// describeFromDatabase fills in the node, the container and the claim or reservation of a tenant that another node may own.
func (m *Manager) describeFromDatabase(ctx context.Context, status *Status) error {
	at, err := m.Store.Placement(ctx, status.Key)
	if at.Node.Live() {
		status.Node, status.Container = at.Node, at.Container
	}
	switch {
	case !at.Claim.Completed.IsZero() && at.Node.Live():
		status.setClaimed(at.Claim, m.Workload(status.Pool))
	case !at.Claim.Created.IsZero():
		status.State = Claiming
	case !at.ReservedUntil.IsZero() && at.Node.Live():
		status.State, status.EndsAt = Reserved, at.ReservedUntil
	}
	return err
}

// describeFromSlot fills in the container and the claim or reservation that a tenant has on this node, if any. It
// leaves out a container that is retiring or whose ownership has lapsed. It closes a claim that it finds expired.
func (m *Manager) describeFromSlot(status *Status) {
	s, _ := m.slots.get(status.Key)
	container := s.containerInfo()
	if container.State.Status() == store.Retiring || s.ownership.lapsed() {
		if s.isDisplaced() || s.sharedClaims[byRequest] != nil || s.sharedClaims[byOperator] != nil {
			status.State = Claiming
		}
		return
	}
	status.Container, status.Sockets = s.container.ID, m.State.Local.VolumeDir(s.container.ID, "comm")
	switch c := s.claim; {
	case c != nil:
		if expiry := c.closeIfExpired(); expiry != nil {
			status.Expiry = expiry.Expiry
		}
		status.Service = c.service
		status.setClaimed(c.currentTimes(), c.workload())
	case container.State.Status() == store.Reserved:
		status.State, status.EndsAt = Reserved, container.ReservedUntil
	default:
		status.State = Claiming
	}
}

// PoolServiceName returns the service name under which the requests to all of a pool's tenants
// are counted. Anyone can make a tenant's name up, so that name must not become a metric's label.
func PoolServiceName(poolID string) string { return store.Key{Pool: poolID, Tenant: "*"}.String() }

// View describes the pools at one moment.
type View struct {
	// Pools and Containers are sorted by id.
	Pools      []PoolView
	Containers []ContainerView
	Repairs    map[Repair]int
}

// PoolView is one pool of a [View].
type PoolView = pool.View

// ContainerView is one container of a [View].
type ContainerView = pool.ContainerView

// View describes the pools and their containers as they are now.
func (m *Manager) View() View {
	services := map[store.Key]*watcher.Service{}
	for _, c := range m.slots.claims() {
		services[c.key] = c.service
	}
	pools, containers := m.pools.View(m.State.Backlogs(), services)
	return View{Pools: pools, Containers: containers, Repairs: m.recovery.repairCounts()}
}
