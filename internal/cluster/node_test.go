package cluster

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"testing"
	"time"

	"dormouse/internal/store"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pg"
)

func join(t *testing.T, database, id string, ttl time.Duration) *Node {
	t.Helper()
	log := slog.New(slog.DiscardHandler)
	db, err := store.Connect(t.Context(), database, log)
	testenv.Check(t, err)
	t.Cleanup(func() { db.Close() })
	db.SetNode(id)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Check(t, err)
	n, err := Join(t.Context(), Options{Store: db, ID: id, Listener: l, Address: l.Addr().String(), TTL: ttl, Log: log, Fail: func(err error) { t.Error(err) }})
	testenv.Check(t, err)
	t.Cleanup(n.Close)
	return n
}

func TestLinkAdmitsOnlyNodesOfTheSameDatabase(t *testing.T) {
	t.Parallel()
	database := pg.Database(t)
	n, friend, stranger := join(t, database, "a", time.Minute), join(t, database, "b", time.Minute), join(t, pg.Database(t), "c", time.Minute)
	go func() {
		for conn, err := n.Listen(Admin).Accept(); err == nil; conn, err = n.Listen(Admin).Accept() {
			conn.Close()
		}
	}()
	defer n.Listen(Admin).Close()
	admitted := func(config *tls.Config) bool {
		config.ServerName = string(Admin)
		conn, err := tls.Dial("tcp", n.Address, config)
		if err != nil {
			return false
		}
		defer conn.Close()
		// A refusal is an alert, where the hang-up of one who was let in is a clean end.
		_, err = io.ReadAll(conn)
		return err == nil
	}
	forged := stranger.link.tls.Clone()
	forged.InsecureSkipVerify = true
	if !admitted(friend.link.tls.Clone()) || admitted(forged) || admitted(&tls.Config{InsecureSkipVerify: true}) {
		t.Error("want only the node of the same database let in")
	}
	if _, err := friend.link.dial(t.Context(), t.Context(), stranger.Address, Admin); err == nil {
		t.Error("a node has taken a stranger for its peer")
	}
}

func TestOwnershipEndsBeforeAnotherNodeCanOwn(t *testing.T) {
	t.Parallel()
	database, key := pg.Database(t), store.Key{Pool: "p", Tenant: "acme"}
	link := testenv.NewLink(t, database)
	cutOff, successor := join(t, link.URL, "a", 5*time.Second), join(t, database, "b", time.Minute)
	_, ownerCtx, err := cutOff.AcquireOwnership(t.Context(), key)
	testenv.Check(t, err)
	link.Cut()
	testenv.Eventually(t, "the other node owns it", func() bool { _, _, err := successor.AcquireOwnership(t.Context(), key); return err == nil })
	if _, known := cutOff.CachedOwner(key); known || !errors.Is(context.Cause(ownerCtx), ErrLapsed) {
		t.Fatalf("the first owner goes on: its context has %v", context.Cause(ownerCtx))
	}
	link.Mend()
	testenv.Eventually(t, "the first node is back", cutOff.Live)
	if peer, err := cutOff.OwnerOrCandidate(t.Context(), key, Constraints{MaxSize: 1}); err != nil || peer == nil || peer.ID != successor.ID {
		t.Fatalf("found %v, %v; want the successor", peer, err)
	}
}

func TestImmovableTenantWaitsForItsOwnNode(t *testing.T) {
	t.Parallel()
	database, key := pg.Database(t), store.Key{Pool: "p", Tenant: "acme"}
	lost, other := join(t, database, "a", time.Minute), join(t, database, "b", time.Minute)
	_, _, err := lost.AcquireOwnership(t.Context(), key)
	testenv.Check(t, err)
	lost.Close()
	pg.Exec(t, database, `UPDATE nodes SET expires_at = 1 WHERE id = 'a'`)
	if _, err := other.OwnerOrCandidate(t.Context(), key, Constraints{Immovable: true}); err == nil {
		t.Error("a tenant whose files are on a lost node was placed")
	}
	if peer, err := other.OwnerOrCandidate(t.Context(), key, Constraints{}); peer != nil || err != nil {
		t.Errorf("found %v, %v; want this node", peer, err)
	}
}

func TestClosedNodeFailsLookupsAtOnce(t *testing.T) {
	t.Parallel()
	n := join(t, pg.Database(t), "a", time.Minute)
	n.Close()
	if _, err := n.OwnerOrCandidate(t.Context(), store.Key{Pool: "p", Tenant: "acme"}, Constraints{}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want a cancellation", err)
	}
	if left := n.lookups.Size(); left > 0 {
		t.Errorf("%d lookups are left", left)
	}
}

func TestReleaseThatNeverBeganLeavesMemoryAndDatabaseAgreed(t *testing.T) {
	t.Parallel()
	n, key := join(t, pg.Database(t), "a", time.Minute), store.Key{Pool: "p", Tenant: "acme"}
	_, _, err := n.AcquireOwnership(t.Context(), key)
	testenv.Check(t, err)
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if err := n.ReleaseOwnership(ended, key, store.ClaimTimes{}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want a cancellation", err)
	}
	owner, err := n.Store.Owner(t.Context(), key)
	testenv.Check(t, err)
	if owner.ID != n.ID || !n.owns(key) {
		t.Errorf("the database has the owner %q, and the node's memory says %v", owner.ID, n.owns(key))
	}
}
