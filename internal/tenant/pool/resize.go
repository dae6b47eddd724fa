package pool

import (
	"time"

	"dormouse/internal/store"
)

const (
	// clusterFullDelay spaces out the refills of a pool that other nodes' containers fill. A waiting claim is not delayed by it.
	clusterFullDelay = 5 * time.Second
	// maxCreating bounds the containers of one pool that are being created at once.
	maxCreating = 4
)

// closingLocked reports whether the pool is getting rid of all its containers.
func (p *Pool) closingLocked() bool { return p.deleted || p.set.draining }

// resizeLocked starts what brings the pool nearer to its sizes. It retires surplus and outdated warm containers, evicts
// reservations for waiting claims, and creates those that are missing, up to maxCreating at once. It creates none while the pool
// is closing, its engine is unreconciled, or it is backing off from a failure. It drops a deleted pool once that is empty.
func (p *Pool) resizeLocked() {
	if p.deleted && len(p.containers) == 0 && len(p.waiters) == 0 {
		delete(p.set.pools, p.id)
		return
	}
	w := p.Workload()
	minSize := w.Pool.MinSize
	if p.set.leaving {
		minSize = 0
	}
	creating := p.listLocked(store.Creating)
	for _, c := range creating {
		if p.deleted || c.outdatedLocked() {
			c.cancelCreation() // a pull of the wrong image must not delay the right one
		}
	}
	available := len(creating) + p.retireSurplusLocked(minSize+len(p.waiters))
	if p.closingLocked() {
		return
	}

	room := w.Pool.MaxSize - len(p.containers)
	if time.Since(p.clusterFullAt) < SweepInterval {
		room = 0
	}
	p.evictLocked(len(p.waiters) - available - room)

	if e := p.set.engines[w.Container.Provider]; e == nil || !e.reconciled || !p.creation.Due() {
		return
	}
	wanted := len(p.waiters)
	if !time.Now().Before(p.refillAt) && time.Since(p.clusterFullAt) >= clusterFullDelay {
		wanted += minSize
	}
	limit := maxCreating
	if p.creation.Err != nil {
		limit = 1 // until a creation succeeds
	}
	for range min(wanted-available, room, limit-len(creating)) {
		p.beginCreatingLocked(w)
	}
}

// retireSurplusLocked marks as retiring the warm containers that are outdated, or more than wanted or than
// max_size allows, and all of them if the pool is closing. It returns how many warm containers are left.
func (p *Pool) retireSurplusLocked(wanted int) (kept int) {
	excess := len(p.containers) - len(p.listLocked(store.Retiring)) - p.Workload().Pool.MaxSize
	for _, c := range p.listLocked(store.Warm) {
		if p.closingLocked() || c.outdatedLocked() || kept >= wanted || excess > 0 {
			c.state = Retiring
			excess--
		} else {
			kept++
		}
	}
	return kept
}

// evictLocked makes room for the needed number of waiting claims, by marking the reservations that end first as
// evicted. Each container that is already retiring or evicted counts as room, unless its removal is failing.
func (p *Pool) evictLocked(needed int) {
	for _, c := range append(p.listLocked(store.Retiring), p.listLocked(store.Reserved)...) {
		if needed > 0 && c.removal.Err == nil {
			needed--
			if c.state == Reserved {
				c.state = ReservedEvicted
			}
		}
	}
}
