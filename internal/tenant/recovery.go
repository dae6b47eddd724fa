package tenant

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"os"
	"sync"
	"time"

	"dormouse/config"
	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/internal/tenant/pool"
	"dormouse/provider"
)

// Repair is a kind of disagreement between the database, the disk and an engine.
type Repair string

// The kinds of repair.
const (
	RowWithoutContainer      Repair = "row_without_container"
	ContainerWithoutRow      Repair = "container_without_row"
	ContainerWithoutWorkload Repair = "container_without_workload"
	// Unfinished is a container that was being created, claimed or removed.
	Unfinished Repair = "unfinished"
	// OwnerMismatch is a row that the disk contradicts, as after a backup is restored.
	OwnerMismatch Repair = "owner_mismatch"
	// TenantRebuilt is a tenant that the database had lost, and that was found by its files.
	TenantRebuilt Repair = "tenant_rebuilt"
)

// Repairs returns all kinds of repair.
func Repairs() []Repair {
	return []Repair{RowWithoutContainer, ContainerWithoutRow, ContainerWithoutWorkload, Unfinished, OwnerMismatch, TenantRebuilt}
}

// recovery takes over the containers and claims that an earlier process left. It compares three sources:
// a container's row in the database, its owner record on disk, and what its engine says.
type recovery struct {
	*env

	mu      sync.Mutex
	repairs map[Repair]int
}

// repairCounts returns how many repairs of each kind there have been since the start.
func (r *recovery) repairCounts() map[Repair]int {
	r.mu.Lock()
	defer r.mu.Unlock()
	counts := maps.Clone(r.repairs)
	if rebuilt := r.State.RebuiltTenants(); rebuilt > 0 {
		counts[TenantRebuilt] = rebuilt
	}
	return counts
}

// readRecords returns this node's rows of containers, and the owner records on its disk by container id.
func (r *recovery) readRecords(ctx context.Context) ([]store.ContainerRecord, map[string]state.Owner, error) {
	rows, err := r.Store.Containers(ctx)
	if err != nil {
		return nil, nil, err
	}
	owners, err := r.State.Local.Owners()
	return rows, owners, err
}

// load reads the database and the disk at the start. It tells the pools which engines have to be reconciled.
// Outside a cluster, it also gives each displaced claim a slot.
func (r *recovery) load() error {
	rows, owners, err := r.readRecords(r.ctx)
	if err != nil {
		return err
	}
	for _, row := range rows {
		r.pools.ExpectContainers(config.ProviderName(row.Provider), row.Pool)
		if owners[row.ID].Tenant == "" {
			delete(owners, row.ID) // its row has said which engine has it
		}
	}
	for _, owner := range owners {
		if owner.Tenant != "" {
			r.pools.ExpectContainers(config.ProviderName(owner.Provider), owner.Pool)
			continue
		}
		for name := range r.Factories { // any engine may have this container
			r.pools.ExpectContainers(name)
		}
	}
	if r.Cluster != nil {
		return nil // a displaced claim comes with the ownership of its tenant
	}
	records, err := r.Store.OwnerRecords(r.ctx)
	for _, record := range records {
		r.slots.edit(record.Key, func(s *slot) { s.displaced = record.Claim })
	}
	return err
}

// reconcile recovers each of an engine's containers that the database, the disk or the engine has and the pools do not. first is
// true until a reconciliation of that engine has succeeded. After that, only containers without a row are recovered.
func (r *recovery) reconcile(ctx context.Context, engine config.ProviderName, first bool) error {
	// A container that the pools have now may be removed while the sources are read, and must not be recovered then.
	tracked := r.pools.Tracked()
	made, err := r.Factories[engine].Made(ctx, r.Installation)
	if err != nil {
		return err
	}
	rows, owners, err := r.readRecords(ctx)
	if err != nil {
		return err
	}
	maps.Copy(tracked, r.pools.Tracked()) // nor must a container that has been created meanwhile
	found := map[string]store.ContainerRecord{}
	for _, id := range made {
		found[id] = store.ContainerRecord{}
	}
	for id, owner := range owners {
		if owner.Provider == string(engine) {
			found[id] = store.ContainerRecord{}
		}
	}
	for _, row := range rows {
		if row.Provider == string(engine) {
			found[row.ID] = row
		}
	}
	for id, row := range found {
		// After the first time, an untracked container that has a row was in a pool until a moment ago.
		if tracked[id] != nil || !first && row.ID != "" {
			continue
		}
		if err := r.recoverContainer(ctx, engine, id, row, owners); err != nil {
			return err
		}
	}
	return nil
}

// recoverContainer adds a container to its pool, and to its tenant's slot if it has a tenant's files. The container keeps its state if
// its row, its owner record and the engine all agree. Otherwise it is recorded as retiring, which counts as a repair.
// A lost or damaged owner record is first written again from the row. row is zero if the database has none.
func (r *recovery) recoverContainer(ctx context.Context, engine config.ProviderName, id string, row store.ContainerRecord, owners map[string]state.Owner) error {
	inspected, inspectErr := r.Factories[engine].Inspect(ctx, id)
	if inspectErr != nil && !errors.Is(inspectErr, provider.ErrNotFound) {
		return inspectErr
	}
	owner, ownerErr := r.State.Local.Owner(id)
	if ownerErr != nil && !errors.Is(ownerErr, state.ErrBadRecord) {
		return ownerErr // the record may be intact, and the next reconciliation reads it again
	}
	hadRecord := ownerErr != nil || row.Status == store.Reserved || !row.Claim.Completed.IsZero()
	if owner.Tenant == "" && row.Tenant != "" && hadRecord && !anyContainerHasFiles(owners, store.Key{Pool: row.Pool, Tenant: row.Tenant}) {
		// The record is lost or damaged, but the database still knows whose files these are.
		owner = state.Owner{Pool: row.Pool, Tenant: row.Tenant, Provider: row.Provider}
		if ownerErr = r.State.Local.SetOwner(id, owner); ownerErr != nil {
			owner = state.Owner{}
		}
	}
	hasRow := row.ID != ""
	row.ID, row.Provider, row.Pool = id, string(engine), cmp.Or(owner.Pool, row.Pool, inspected.Labels[pool.IDLabel])
	c := r.pools.Recovered(row, inspected.ID)

	var repair Repair
	switch {
	case !hasRow:
		repair = ContainerWithoutRow
	case inspectErr != nil:
		repair = RowWithoutContainer
	case c.Info().PoolDeleted:
		repair = ContainerWithoutWorkload
	case row.Status == store.Creating || row.Status == store.Retiring || row.Status == store.Claimed && row.Claim.Completed.IsZero():
		repair = Unfinished
	case ownerErr != nil || owner.Tenant != row.Tenant || owner.Saved,
		owner.Tenant != "" && !r.State.Local.HasAll(id, owner.Key()):
		repair = OwnerMismatch
	}
	if repair != "" {
		if err := c.RecordRetiring(ctx); err != nil {
			return err
		}
		r.Log.Warn("repairing: the container is given up, once its files are safe", "container", id, "repair", string(repair))
		r.mu.Lock()
		r.repairs[repair]++
		r.mu.Unlock()
	} else if err := c.Factory.Rejoin(ctx, id); err != nil {
		if errors.Is(err, provider.ErrUnavailable) || ctx.Err() != nil {
			return err
		}
		// This is no reason to keep every other tenant waiting. If the container does not respond, it is replaced.
		r.Log.Warn("cannot restore the way to a container", "container", id, "error", err)
	}

	if owner.Tenant == "" || owner.Saved {
		c.Track("")
		return nil
	}
	// Without the tenant's lock, the files might be moved out before the state manager is told that they are in the container.
	_, err := r.slots.enqueue(ctx, owner.Key(), func(s *slot) error { return r.resumeTenant(ctx, s, c, row.Claim, repair) }, nil).Wait(r.ctx)
	return err
}

// resumeTenant gives a slot the recovered container that has its tenant's files, and adds that to its pool. Unless
// the container needs a repair, it acquires the tenant's ownership, and the reservation, or the claim with the given
// times, goes on. A container left frozen is resumed, and a reserved one gets its final snapshot again.
func (r *recovery) resumeTenant(ctx context.Context, s *slot, c *pool.Container, times store.ClaimTimes, repair Repair) error {
	if repair == "" {
		if err := s.acquireOwnership(); err != nil {
			return err
		}
	}
	containerState := c.Info().State
	app := s.newApp(containerState == pool.Reserved)
	if containerState == pool.Claimed {
		r.resumeIfFrozen(ctx, c)
		inspected, err := c.Factory.Inspect(ctx, c.ID) // again, now that its network has been rejoined
		if err != nil {
			return err
		}
		app.claim = s.attachClaim(c, inspected, clampToNow(times))
		app.claim.open()
	}
	c.Track(s.key.Tenant)
	r.slots.update(func() { s.container, s.app, s.claim = c, app, app.claim })
	if repair == "" {
		r.State.Adopt(s.key, c.ID, app)
	}
	if containerState == pool.Reserved && c.Pool.Workload().Sync.OnRelease {
		r.State.SyncSoon(s.key, state.OnRelease) // nothing records whether the final snapshot was taken
	}
	if s.claim != nil { // until now, neither a changed workload nor an engine's event could find the claim
		s.claim.reconfigure()
		s.claim.service.Look()
	}
	return nil
}

// resumeIfFrozen resumes a container that the last process had frozen when it ended, and removes the marker file that says so.
func (r *recovery) resumeIfFrozen(ctx context.Context, c *pool.Container) {
	marker := frozenMarker(r.State.Local, c.ID)
	if _, err := os.Lstat(marker); err != nil {
		return
	}
	// Any other failure means that the container was not paused yet, or not any more.
	if err := c.Factory.Resume(ctx, c.ID); !errors.Is(err, provider.ErrUnavailable) && ctx.Err() == nil {
		os.Remove(marker)
	}
}

// clampToNow replaces a claim's times that lie in the future by the present, so
// that a clock which has been set back does not prolong the claim by as much.
func clampToNow(times store.ClaimTimes) store.ClaimTimes {
	now := time.Now()
	for _, t := range []*time.Time{&times.Created, &times.Completed, &times.Active, &times.Used} {
		if t.After(now) {
			*t = now
		}
	}
	return times
}

// anyContainerHasFiles reports whether some container's owner record says that it has the tenant's files.
func anyContainerHasFiles(owners map[string]state.Owner, key store.Key) bool {
	for _, owner := range owners {
		if owner.Key() == key && !owner.Saved {
			return true
		}
	}
	return false
}
