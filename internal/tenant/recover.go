package tenant

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"dormouse/config"
	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/provider"
)

// Repair is a kind of disagreement between the database, the disk and an engine.
type Repair string

// The kinds of repair.
const (
	RowWithoutContainer      Repair = "row_without_container"
	ContainerWithoutRow      Repair = "container_without_row"
	ContainerWithoutWorkload Repair = "container_without_workload"
	// Unfinished is a container that was being made, claimed or removed.
	Unfinished Repair = "unfinished"
	// OwnerMismatch is a row that the disk contradicts, as after a backup is restored.
	OwnerMismatch Repair = "owner_mismatch"
	TenantRebuilt Repair = "tenant_rebuilt"
)

// Repairs lists the kinds.
func Repairs() []Repair {
	return []Repair{RowWithoutContainer, ContainerWithoutRow, ContainerWithoutWorkload, Unfinished, OwnerMismatch, TenantRebuilt}
}

const (
	// An engine finishes a creation that a crash cut us off from, so what it has
	// is compared again soon after the start, and less often from then on.
	firstRecheck = time.Second
	maxRecheck   = 10 * time.Minute
	engineRetry  = 2 * time.Second
)

// engine is a provider that has containers of ours, or is about to.
type engine struct {
	// reconciled is set once all that it had has been taken on.
	reconciled bool
	// pools are those that it had containers of at the start.
	pools   map[string]bool
	busy    bool
	checkAt time.Time
	recheck time.Duration
}

// useEngine notes that a provider is in use. m.mu is held.
func (m *Manager) useEngine(name config.ProviderName) *engine {
	if m.engines[name] == nil {
		m.engines[name] = &engine{pools: map[string]bool{}, recheck: firstRecheck}
	}
	return m.engines[name]
}

// unreconciled fails while a pool's tenants may have files in containers that
// we have yet to find. m.mu is held.
func (m *Manager) unreconciled(pool string) error {
	for name, e := range m.engines {
		if !e.reconciled && e.pools[pool] {
			return errUnreconciled(name)
		}
	}
	return nil
}

func errUnreconciled(name config.ProviderName) error {
	return fmt.Errorf("%w: %s has not been reached since dormouse started", provider.ErrUnavailable, name)
}

func (m *Manager) recover(ctx context.Context, workloads []*config.Workload) error {
	// ctx only says how long to wait for the engines: the disk is needed whole.
	rows, err := m.Store.Containers(m.ctx)
	if err != nil {
		return err
	}
	owners, err := m.State.Local.Owners()
	if err != nil {
		return err
	}
	if err := m.recallDisplaced(); err != nil {
		return err
	}
	m.SetWorkloads(workloads)
	engines := map[config.ProviderName]*engine{}
	m.locked(func() {
		for _, row := range rows {
			m.useEngine(config.ProviderName(row.Provider)).pools[row.Pool] = true
			if owners[row.ID].Tenant == "" {
				delete(owners, row.ID) // its row has said which engine has it
			}
		}
		for _, owner := range owners {
			if owner.Tenant != "" {
				m.useEngine(config.ProviderName(owner.Provider)).pools[owner.Pool] = true
				continue
			}
			for name := range m.Factories { // it could be anyone's
				m.useEngine(name)
			}
		}
		maps.Copy(engines, m.engines)
	})
	for name, e := range engines {
		m.check(ctx, name, e)
	}
	return nil
}

// tendEngine begins a check if one is due. m.mu is held.
func (m *Manager) tendEngine(name config.ProviderName, e *engine) {
	if !e.busy && !time.Now().Before(e.checkAt) {
		e.busy = true
		m.spawn(func() { m.check(m.ctx, name, e) })
	}
}

func (m *Manager) check(ctx context.Context, name config.ProviderName, e *engine) {
	ctx, cancel := context.WithTimeout(ctx, engineTimeout)
	defer cancel()
	err := fmt.Errorf("the provider %s is not enabled", name)
	if factory := m.Factories[name]; factory != nil {
		err = m.reconcile(ctx, name, factory)
	}
	m.change(func() {
		if err != nil && e.checkAt.IsZero() {
			m.Log.Warn("cannot reach the engine of some pools yet; their tenants have to wait", "engine", string(name), "error", err)
		}
		if e.busy, e.checkAt = false, time.Now().Add(engineRetry); err == nil {
			e.reconciled, e.checkAt, e.recheck = true, time.Now().Add(e.recheck), min(2*e.recheck, maxRecheck)
		}
	})
}

// reconcile takes on all that the database, the disk or the engine has of a
// provider's containers and we do not yet.
func (m *Manager) reconcile(ctx context.Context, name config.ProviderName, factory provider.Factory) error {
	// What is ours now may be gone by the time we have looked, and is no stray.
	var known map[string]*container
	m.locked(func() { known = maps.Clone(m.containers) })
	made, err := factory.Made(ctx, m.Installation)
	if err != nil {
		return err
	}
	rows, err := m.Store.Containers(ctx)
	if err != nil {
		return err
	}
	owners, err := m.State.Local.Owners()
	if err != nil {
		return err
	}
	found := map[string]store.ContainerRecord{}
	for _, id := range made {
		found[id] = store.ContainerRecord{}
	}
	for id, owner := range owners {
		if owner.Provider == string(name) {
			found[id] = store.ContainerRecord{}
		}
	}
	for _, row := range rows {
		if row.Provider == string(name) {
			found[row.ID] = row
		}
	}
	for id, row := range found {
		if known[id] != nil {
			continue
		}
		if err := m.takeOn(ctx, name, id, row, owners); err != nil {
			return err
		}
	}
	return nil
}

// takeOn resumes a container if its row, its record and the engine all agree, and else retires it.
func (m *Manager) takeOn(ctx context.Context, name config.ProviderName, id string, row store.ContainerRecord, owners map[string]state.Owner) error {
	var known, first bool
	m.locked(func() { known, first = m.containers[id] != nil, !m.engines[name].reconciled })
	if known || !first && row.ID != "" { // with a row, it was ours until a moment ago
		return nil
	}
	factory := m.Factories[name]
	now, err := factory.Inspect(ctx, id)
	if err != nil && !errors.Is(err, provider.ErrNotFound) {
		return err
	}
	owner, ownerErr := m.State.Local.Owner(id)
	if ownerErr != nil && !errors.Is(ownerErr, state.ErrBadRecord) {
		return ownerErr // the record may be sound, and the next check reads it again
	}
	hadRecord := errors.Is(ownerErr, state.ErrBadRecord) || row.Status == store.Reserved || !row.Claim.Completed.IsZero()
	if owner.Tenant == "" && row.Tenant != "" && hadRecord && !holdsFiles(owners, store.Key{Pool: row.Pool, Tenant: row.Tenant}) {
		// The record is lost or damaged, but the database still knows whose files these are.
		owner = state.Owner{Pool: row.Pool, Tenant: row.Tenant, Provider: row.Provider}
		if ownerErr = m.State.Local.SetOwner(id, owner); ownerErr != nil {
			owner = state.Owner{}
		}
	}
	c := &container{Container: row.Container, factory: factory, engineID: now.ID, reservedUntil: row.ReservedUntil}
	c.ID, c.Provider, c.Pool = id, string(name), cmp.Or(owner.Pool, row.Pool, now.Labels["dormouse.pool-id"])
	var workloadGone bool
	m.locked(func() { c.pool = m.pool(c.Pool); workloadGone = c.pool.deleted })

	// A clock that has been set back must not prolong anything by as much.
	noLaterThan(time.Now(), &row.Claim.Created, &row.Claim.Completed, &row.Claim.Active, &row.Claim.Used)
	noLaterThan(time.Now().Add(c.pool.workload.Load().Pool.AffinityTTL), &c.reservedUntil)

	var repair Repair
	switch {
	case row.ID == "":
		repair = ContainerWithoutRow
	case err != nil:
		repair = RowWithoutContainer
	case workloadGone:
		repair = ContainerWithoutWorkload
	case row.Status == store.Creating || row.Status == store.Retiring || row.Status == store.Claimed && row.Claim.Completed.IsZero():
		repair = Unfinished
	case ownerErr != nil || owner.Tenant != row.Tenant || owner.Saved,
		owner.Tenant != "" && !m.State.Local.HasAll(id, owner.Key()):
		repair = OwnerMismatch
	}
	if repair != "" {
		if err := m.condemn(ctx, c); err != nil {
			return err
		}
		c.Status = store.Retiring
		m.Log.Warn("repairing: the container is given up, once its files are safe", "container", id, "repair", string(repair))
	} else if err := factory.Rejoin(ctx, id); err != nil {
		if errors.Is(err, provider.ErrUnavailable) || ctx.Err() != nil {
			return err
		}
		// No reason to keep every other tenant waiting. If it does not answer, it is replaced.
		m.Log.Warn("cannot restore the way to a container", "container", id, "error", err)
	}

	return m.resume(ctx, c, owner, row.Claim, repair)
}

func noLaterThan(limit time.Time, times ...*time.Time) {
	for _, t := range times {
		if t.After(limit) {
			*t = limit
		}
	}
}

// resume tracks a container that has been found, and seats the tenant whose files it has.
func (m *Manager) resume(ctx context.Context, c *container, owner state.Owner, times store.Claim, repair Repair) error {
	key, status := owner.Key(), c.Status
	var s *seat
	if owner.Tenant != "" && !owner.Saved {
		// Or else the files might go home before the keeper is told that they are here.
		taken, leave, err := m.takeTurn(ctx, key)
		if err != nil {
			return err
		}
		defer leave()
		if s = taken; repair == "" {
			if err := m.own(s); err != nil {
				return err
			}
		}
	}
	var resumed *claim
	if c.Status == store.Claimed {
		m.thaw(ctx, c)
		// Again, now that there is a way to it.
		now, err := c.factory.Inspect(ctx, c.ID)
		if err != nil {
			return err
		}
		resumed = m.attach(s, c, now, times)
		resumed.open()
	}
	m.change(func() {
		m.track(c)
		if c.suspect = true; repair != "" {
			m.repairs[repair]++
		}
		if s != nil {
			c.tenant, s.container, s.claim = owner.Tenant, c, resumed
		}
	})
	if status == store.Claimed || status == store.Reserved {
		m.State.Adopt(key, c.ID, app{m, key})
	}
	if status == store.Reserved && m.snapshotsOnRelease(key) {
		m.State.SyncSoon(key, state.OnRelease) // nothing records whether that one was taken
	}
	if resumed != nil { // until now, neither a changed workload nor a hint could find it
		resumed.reconfigure()
		resumed.service.Look()
	}
	return nil
}

// holdsFiles reports whether some container's record says that it has a tenant's files.
func holdsFiles(owners map[string]state.Owner, key store.Key) bool {
	for _, owner := range owners {
		if owner.Key() == key && !owner.Saved {
			return true
		}
	}
	return false
}
