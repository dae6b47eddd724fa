package cluster

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"dormouse/internal/store"
	"dormouse/internal/syncx"
)

// heartbeatsPerTTL is how often a node renews its row within one TTL.
// A node that cannot renew lapses one heartbeat before the row expires.
const heartbeatsPerTTL = 5

// ErrLapsed means that this node has not renewed its row in time, and must not serve what it owned.
var ErrLapsed = fmt.Errorf("%w: this node has lost touch with it, and serves no tenant until it is back", store.ErrUnavailable)

// term is a period in which the node's row has been renewed without a break, so that
// no other node can have taken what this node owns. After a lapse the node begins a new term.
type term struct {
	// ctx ends with the cause ErrLapsed when the term does.
	ctx    context.Context
	cancel context.CancelCauseFunc
	// deadline is when the term ends unless the row is renewed, and timer ends it then.
	deadline atomic.Pointer[time.Time]
	timer    *time.Timer
	owned    *xsync.Map[store.Key, *ownedKey]
	// graceUntil is the end of the grace period: see [Node.inGracePeriod].
	graceUntil time.Time
}

// live reports whether the term has not ended. It also reads the clock, because
// after the process has been suspended a request may arrive before the timer fires.
func (t *term) live() bool { return t.ctx.Err() == nil && time.Now().Before(*t.deadline.Load()) }

// Live reports whether the node may serve what it owns, because it has renewed its row in time.
func (n *Node) Live() bool { return n.term.Load().live() }

// inGracePeriod reports whether the node has recovered from a lapse within the last two heartbeats. It
// then takes nothing from expired nodes, which may have been in the same outage and be about to return.
func (n *Node) inGracePeriod() bool { return time.Now().Before(n.term.Load().graceUntil) }

// heartbeatInterval returns the time between two renewals of the node's row.
func (n *Node) heartbeatInterval() time.Duration { return n.TTL / heartbeatsPerTTL }

// beginTerm reads what the node owns from the database, and starts a term that ends one heartbeat before the row
// expires. Each term but the first begins with a grace period. sentAt is when the caller began to write the node's row.
func (n *Node) beginTerm(ctx context.Context, sentAt time.Time) error {
	records, err := n.Store.OwnerRecords(ctx)
	if err != nil {
		return err
	}
	t := &term{owned: xsync.NewMap[store.Key, *ownedKey]()}
	if n.term.Load() != nil {
		t.graceUntil = sentAt.Add(2 * n.heartbeatInterval())
	}
	for _, record := range records {
		t.owned.Store(record.Key, &ownedKey{OwnerRecord: record, since: sentAt})
	}
	t.ctx, t.cancel = context.WithCancelCause(context.WithoutCancel(ctx))
	t.deadline.Store(new(sentAt.Add(n.TTL - n.heartbeatInterval())))
	t.timer = time.AfterFunc(time.Until(*t.deadline.Load()), func() { n.endTerm(t) })
	n.term.Store(t)
	return nil
}

// endTerm makes the node lapse: it cancels t's context with ErrLapsed, and updates the roles of the shared engines.
func (n *Node) endTerm(t *term) {
	t.cancel(ErrLapsed)
	n.Log.Error("cannot renew this node's row; it serves no tenant until it reaches the database again")
	n.updateRoles()
}

// renewUntilClosed renews the node's row at each heartbeat, and sooner after a
// failure. If another process has taken the node's ID, it calls Fail and returns.
func (n *Node) renewUntilClosed() {
	ctx := n.background.Context()
	wait, failing := n.heartbeatInterval(), false
	for syncx.Sleep(ctx, wait) == nil {
		err := n.renew()
		if errors.Is(err, store.ErrDuplicateNode) {
			n.Fail(err)
			return
		}
		if err != nil && !failing && ctx.Err() == nil {
			n.Log.Warn("a renewal of this node's row failed", "error", err)
		}
		wait, failing = n.heartbeatInterval(), err != nil
		if failing {
			wait /= heartbeatsPerTTL
		}
	}
}

// renew renews the node's row once, which extends the current term. If the node has lapsed or its row has
// expired, it ends that term, revives the row, begins a new term, and updates the roles of the shared engines.
func (n *Node) renew() error {
	ctx, cancel := context.WithTimeout(n.background.Context(), n.heartbeatInterval())
	defer cancel()
	t, sentAt := n.term.Load(), time.Now()
	if t.live() {
		err := n.Store.Nodes().Renew(ctx, n.run, n.TTL)
		if err == nil && t.timer.Stop() {
			t.deadline.Store(new(sentAt.Add(n.TTL - n.heartbeatInterval())))
			t.timer.Reset(time.Until(*t.deadline.Load()))
			return nil
		} else if err != nil && !errors.Is(err, store.ErrExpired) {
			return err
		}
	}
	if t.timer.Stop() { // the timer has not fired: the database's clock has jumped, or ours has stood still
		n.endTerm(t)
	}
	<-t.ctx.Done()
	if err := n.Store.Nodes().Revive(ctx, n.run, n.TTL); err != nil {
		return err
	}
	if err := n.beginTerm(ctx, sentAt); err != nil {
		return err
	}
	n.Log.Info("this node has reached the database again")
	n.updateRoles()
	return nil
}
