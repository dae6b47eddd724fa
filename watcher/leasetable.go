package watcher

import (
	"context"
	"time"

	"dormouse/internal/syncx"
)

// drainPollInterval is how often Drain counts the leases. Returning a lease notifies nobody, so that it stays cheap.
const drainPollInterval = 10 * time.Millisecond

// leaseTable counts a service's leases, and records who has them.
type leaseTable struct {
	// count is the number of leases that keep the service awake: those granted to
	// clients, those that are waited for, and those of dependents.
	count   int
	waiting int
	// quiet is the number of quiet leases, which are not part of count.
	quiet      int
	dependents map[*Service]string // with their names

	// entries has one entry for each lease of a client. The indexes in free are
	// reused, so that a lease allocates nothing.
	entries []leaseEntry
	free    []int
	// lastVisitor is who most recently returned a lease.
	lastVisitor Visitor
}

type leaseEntry struct {
	Visitor
	since time.Time // zero if the entry is free
}

// addEntryLocked records that v has a lease from now on, and returns the entry's index.
func (t *leaseTable) addEntryLocked(v Visitor) (index int) {
	if n := len(t.free); n > 0 {
		index, t.free = t.free[n-1], t.free[:n-1]
	} else {
		index, t.entries = len(t.entries), append(t.entries, leaseEntry{})
	}
	t.entries[index] = leaseEntry{v, time.Now()}
	return index
}

// removeEntryLocked frees an entry, and remembers its visitor as the last one.
func (t *leaseTable) removeEntryLocked(index int) {
	t.lastVisitor = t.entries[index].Visitor
	t.entries[index] = leaseEntry{}
	t.free = append(t.free, index)
}

// clearIfUnusedLocked releases the entries' memory and forgets the last visitor, unless a client still has a lease.
func (t *leaseTable) clearIfUnusedLocked() {
	if len(t.free) == len(t.entries) {
		t.entries, t.free, t.lastVisitor = nil, nil, Visitor{}
	}
}

// Drain returns once no client has a lease, or with the error of ctx. It also
// works on a service that has been removed, whose clients keep their leases, and
// then waits for the clients of its removed dependents too.
func (s *Service) Drain(ctx context.Context) error {
	for {
		var clients int
		s.withLock(func() {
			clients = s.leases.count - s.leases.waiting
			if !s.removed {
				clients -= len(s.leases.dependents) // their leases might never end
			}
		})
		if clients <= 0 {
			return nil
		}
		if err := syncx.Sleep(ctx, drainPollInterval); err != nil {
			return err
		}
	}
}
