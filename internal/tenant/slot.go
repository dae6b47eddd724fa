package tenant

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/internal/syncx"
	"dormouse/internal/tenant/pool"
	"dormouse/watcher"
)

// slot is what this node has in memory about a tenant. It exists while the
// tenant has a container or a displaced claim, or something is being done for it.
//
// The methods that act on a slot run in a task, which holds the tenant's lock. They read the first group
// of fields freely, and write them inside [slotTable.update]. All other code reads a copy from [slotTable.get].
type slot struct {
	*env
	key store.Key
	// container is claimed, reserved or retiring, and app is set whenever container is.
	container *pool.Container
	app       *app
	// claim is set from the moment that a claim is complete until it ends.
	claim *claim
	// displaced has the times of a claim that has lost its container, until it has another. It is zero otherwise.
	displaced store.ClaimTimes
	ownership ownership

	// tasks counts the tasks that are running, or waiting for the tenant's lock.
	tasks int
	// pins counts the operations that need the tenant to stay on this node.
	pins int
	// sharedClaims has the claim that is under way for each origin, if there is one.
	sharedClaims [byOperator + 1]*sharedClaim
	// clientHost is the host that the request which caused the latest claim asked for. It is empty if no request did.
	clientHost string
	// claimBackoff delays requests after a failed claim, taskBackoff delays the sweeper
	// after a failed task, and replaceBackoff delays a replacement after the last one.
	claimBackoff, taskBackoff, replaceBackoff pool.Backoff
}

// isDisplaced reports whether the tenant has a claim that is waiting for a new container.
func (s *slot) isDisplaced() bool { return !s.displaced.Created.IsZero() }

// hasClaim reports whether the tenant has an active or a displaced claim.
func (s *slot) hasClaim() bool { return s.claim != nil || s.isDisplaced() }

// unused reports whether the slot may be dropped: it has no task, pin, container or displaced claim, and no
// recent failed claim to back off from.
func (s *slot) unused() bool {
	failedRecently := s.claimBackoff.Err != nil && time.Since(s.claimBackoff.Until) <= pool.MaxBackoff
	return s.tasks+s.pins == 0 && s.container == nil && !s.isDisplaced() && !failedRecently
}

// containerInfo returns the state of the slot's container. Having no container reads as having a retiring one.
func (s *slot) containerInfo() pool.Info {
	if s.container == nil {
		return pool.Info{State: pool.Retiring}
	}
	return s.container.Info()
}

// owner returns the record that names the tenant as the owner of the files in the slot's container.
func (s *slot) owner() state.Owner {
	return state.Owner{Pool: s.key.Pool, Tenant: s.key.Tenant, Provider: string(s.container.Provider)}
}

// A task is work on a slot. It runs while the tenant's lock is held.
type task func(*slot) error

// origin is who asks for a claim.
type origin int

const (
	// byRequest is a request to the tenant's route.
	byRequest origin = iota
	// byOperator is a call of the admin API. It may also create a tenant, and claim for one that has expired.
	byOperator
)

// sharedClaim is a claim under way, which all who ask for it meanwhile share.
type sharedClaim struct {
	*syncx.Future[struct{}]
	waiters int
}

// slotTable has the tenants' slots, and runs tasks on them, one at a time for each tenant.
type slotTable struct {
	env         *env
	tenantLocks syncx.KeyedLock[store.Key]

	// mu guards the map and the slots' fields. Every request to a tenant needs it, so it is held only briefly.
	mu    sync.RWMutex
	byKey map[store.Key]*slot
}

// update runs f, which changes a slot, under the table's mutex.
func (t *slotTable) update(f func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f()
}

// get returns a copy of a tenant's slot, and whether the tenant has one.
func (t *slotTable) get(key store.Key) (slot, bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if s := t.byKey[key]; s != nil {
		return *s, true
	}
	return slot{}, false
}

// claimOf returns a tenant's active claim, or nil.
func (t *slotTable) claimOf(key store.Key) *claim {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if s := t.byKey[key]; s != nil {
		return s.claim
	}
	return nil
}

// keys returns the keys of all tenants that have a slot.
func (t *slotTable) keys() []store.Key {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return slices.Collect(maps.Keys(t.byKey))
}

// claims returns all active claims.
func (t *slotTable) claims() (claims []*claim) {
	for _, key := range t.keys() {
		if c := t.claimOf(key); c != nil {
			claims = append(claims, c)
		}
	}
	return claims
}

// edit runs f on a tenant's slot under the table's mutex. It adds the
// slot first if there is none, and drops it afterwards if it is unused.
func (t *slotTable) edit(key store.Key, f func(*slot)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.byKey[key]
	if s == nil {
		s = &slot{env: t.env, key: key}
		t.byKey[key] = s
	}
	f(s)
	if s.unused() {
		delete(t.byKey, key)
	}
}

// enqueueLocked runs work in the background, under the tenant's lock. The task belongs to the manager, so it goes on
// if its callers leave: lockCtx only ends the wait for the lock. afterwards, if set, gets the task's error while the table's mutex is held.
func (t *slotTable) enqueueLocked(lockCtx context.Context, s *slot, work task, afterwards func(error)) *syncx.Future[struct{}] {
	outcome := syncx.NewFuture[struct{}]()
	s.tasks++
	started := t.env.background.Go(func() {
		release, err := t.tenantLocks.Acquire(lockCtx, s.key)
		if err == nil {
			defer release()
			err = work(s)
		}
		if err != nil && t.env.ctx.Err() != nil {
			err = ErrClosed // whichever step the closing has cut short
		}
		t.edit(s.key, func(s *slot) {
			s.tasks--
			if afterwards != nil {
				afterwards(err)
			}
		})
		outcome.Finish(struct{}{}, err)
	})
	if !started {
		outcome.Finish(struct{}{}, ErrClosed)
	}
	return outcome
}

// enqueue is [slotTable.enqueueLocked] for the slot of the given tenant, which it adds if need be.
func (t *slotTable) enqueue(lockCtx context.Context, key store.Key, work task, afterwards func(error)) (outcome *syncx.Future[struct{}]) {
	t.edit(key, func(s *slot) { outcome = t.enqueueLocked(lockCtx, s, work, afterwards) })
	return outcome
}

// joinClaim waits for the tenant's claim of this origin that is under way. If there is none, it enqueues work as that claim,
// and stores the request's host in the slot. It refuses more than maxWaiters callers, and a request that comes too soon after a failed claim.
func (t *slotTable) joinClaim(ctx context.Context, key store.Key, by origin, maxWaiters int, work task) (err error) {
	var shared *sharedClaim
	t.edit(key, func(s *slot) {
		switch shared = s.sharedClaims[by]; {
		case shared == nil && by == byRequest && !s.claimBackoff.Due():
			err = s.claimBackoff.Refusal()
		case shared == nil:
			shared = &sharedClaim{Future: t.enqueueLocked(t.env.ctx, s, work, func(error) { s.sharedClaims[by] = nil }), waiters: 1}
			s.sharedClaims[by], s.clientHost = shared, watcher.HostOf(ctx)
		case shared.waiters >= maxWaiters:
			err = fmt.Errorf("claim %s: %w", key, watcher.ErrQueueFull)
		default:
			shared.waiters++
		}
	})
	if err != nil {
		return err
	}
	defer t.update(func() { shared.waiters-- })
	_, err = shared.Wait(ctx)
	return err
}
