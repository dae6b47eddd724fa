package pool

import (
	"context"
	"path/filepath"
	"time"

	"dormouse/config"
	"dormouse/internal/store"
	"dormouse/provider"
	"dormouse/watcher"
)

// State is where a container, and with it the claim on it, stands.
//
//	Creating ─▶ Warm ─▶ Claimed ◀─▶ Reserved
//	any of these ─▶ Retiring ─▶ RetiringRecorded ─▶ removed
type State int

// The states of a container. A container is lost when its engine no longer has it.
const (
	Creating State = iota
	Warm
	Claimed
	// ClaimedLost means that the claim has to move to another container.
	ClaimedLost
	// Reserved means that the container sleeps with its tenant's files, until the tenant's next claim.
	Reserved
	// ReservedEvicted means that another tenant's claim needs the room. Until
	// the container is retired, its own tenant can still claim it.
	ReservedEvicted
	// ReservedLost means that the reservation can only be retired.
	ReservedLost
	// Retiring means that the container is to be removed, and the database may not say so yet.
	Retiring
	// RetiringRecorded means that the database has the container as retiring too.
	RetiringRecorded
)

// Status returns the coarser status that the database and the API use for the state.
func (s State) Status() store.Status {
	return [...]store.Status{
		Creating: store.Creating, Warm: store.Warm,
		Claimed: store.Claimed, ClaimedLost: store.Claimed,
		Reserved: store.Reserved, ReservedEvicted: store.Reserved, ReservedLost: store.Reserved,
		Retiring: store.Retiring, RetiringRecorded: store.Retiring,
	}[s]
}

// Container is one container of a pool. Its exported fields do not change once it has been created.
type Container struct {
	// ID is also the container's name on the engine, and EngineID is the id that the engine gave it.
	ID, EngineID string
	Pool         *Pool
	Provider     config.ProviderName
	Factory      provider.Factory
	// Depth is how far the container was prepared.
	Depth config.Depth

	set *Set
	// fingerprint identifies the container settings that it was created from.
	fingerprint    string
	created        time.Time
	cancelCreation context.CancelFunc

	state State
	// tenant is set while the container has a tenant's files, or may have.
	tenant        string
	reservedUntil time.Time
	// service is set while the watcher has the container.
	service *watcher.Service
	// removal records the failures to stop or remove the container.
	removal Backoff
	// needsInspection is set when the container may have changed on its engine, and busy while a goroutine inspects or removes it.
	needsInspection, busy bool
}

// Info is what may change about a container, as it was at one moment.
type Info struct {
	State State
	// Outdated is set if the workload's container settings have changed since the container was created.
	Outdated bool
	// PoolDeleted is set if the workload is gone.
	PoolDeleted bool
	// Reusable is set if the container is fit to be kept for, or used by, another claim of its tenant.
	Reusable      bool
	ReservedUntil time.Time
	Service       *watcher.Service
}

// Info returns the container's present state.
func (c *Container) Info() Info {
	c.set.mu.RLock()
	defer c.set.mu.RUnlock()
	return Info{
		State: c.state, Outdated: c.outdatedLocked(), PoolDeleted: c.Pool.deleted, ReservedUntil: c.reservedUntil, Service: c.service,
		Reusable: c.reusableLocked() && !c.Pool.deleted,
	}
}

func (c *Container) outdatedLocked() bool { return c.fingerprint != c.Pool.fingerprint }

// reusableLocked reports whether the container is neither lost nor outdated, and the set still accepts claims.
func (c *Container) reusableLocked() bool {
	return c.state != ClaimedLost && c.state != ReservedLost && !c.outdatedLocked() && !c.set.draining
}

// row returns the container as the database stores it, with the given status.
func (c *Container) row(status store.Status) store.Container {
	return store.Container{
		ID: c.ID, Pool: c.Pool.id, Provider: string(c.Provider),
		Fingerprint: c.fingerprint, Depth: string(c.Depth), Status: status, Created: c.created,
	}
}

// GateDir returns the directory in which the container's launcher waits for its gate to open.
func (c *Container) GateDir() string { return filepath.Join(c.set.Local.ContainerDir(c.ID), "gate") }

// trackLocked adds the container to its pool and to the set's indexes. It can be repeated.
func (c *Container) trackLocked() {
	c.set.containers[c.ID] = c
	c.Pool.containers[c] = struct{}{}
	if c.EngineID != "" {
		c.set.byEngineID[c.EngineID] = c
	}
}

func (c *Container) untrackLocked() {
	delete(c.set.containers, c.ID)
	delete(c.set.byEngineID, c.EngineID)
	delete(c.Pool.containers, c)
}

// SetService records the watcher's service for the container, which gets the engine's events from then on. service may be nil.
func (c *Container) SetService(service *watcher.Service) {
	c.set.change(func() { c.service = service })
}

// TakeReserved marks a reserved container as claimed again, and reports whether it did. It refuses if the
// container is lost or outdated, or the set is draining. It changes nothing in the database.
func (c *Container) TakeReserved() bool {
	c.set.mu.Lock()
	defer c.set.mu.Unlock()
	if c.state.Status() != store.Reserved || !c.reusableLocked() {
		return false
	}
	c.state, c.removal = Claimed, Backoff{}
	return true
}

// ReturnWarm undoes [Pool.TakeWarm], for a container to which nothing has been written. One that has been lost
// meanwhile is retired instead.
func (c *Container) ReturnWarm() {
	c.set.change(func() {
		c.tenant = ""
		c.unclaimLocked(Warm, Retiring)
	})
}

// Reserve marks a claimed container, in memory only, as kept for its tenant's next claim until the given time.
// One that has been lost meanwhile becomes [ReservedLost].
func (c *Container) Reserve(until time.Time) {
	c.set.change(func() {
		c.reservedUntil = until
		c.unclaimLocked(Reserved, ReservedLost)
	})
}

// unclaimLocked moves a claimed container to the state next, or to ifLost if it has been lost meanwhile.
func (c *Container) unclaimLocked(next, ifLost State) {
	if c.state == ClaimedLost {
		next = ifLost
	}
	c.state = next
}

// MarkRetiring gives the container up, in memory only, and forgets its service. The sweep removes it once it has no tenant's files.
func (c *Container) MarkRetiring() {
	c.set.change(func() { c.state, c.service = max(c.state, Retiring), nil })
}

// MarkRetiringRecorded gives up, in memory, a container that the database already has as retiring.
func (c *Container) MarkRetiringRecorded() { c.set.change(func() { c.state = RetiringRecorded }) }

// RecordRetiring gives the container up, first in the database and then in memory. It writes nothing a second time.
func (c *Container) RecordRetiring(ctx context.Context) error {
	if c.Info().State == RetiringRecorded {
		return nil
	}
	err := c.set.Store.MarkRetiring(ctx, c.ID)
	if err == nil {
		c.MarkRetiringRecorded()
	}
	return err
}
