package store

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pg"
)

var acme = Key{"p", "acme"}

// registerNodes returns the stores of count nodes, each in its first run.
func registerNodes(t *testing.T, count int) (nodes []*Store) {
	t.Helper()
	t.Parallel()
	url := pg.Database(t)
	for i := range count {
		s := connect(t, url)
		s.SetNode(fmt.Sprint("n", i))
		_, err := s.Nodes().Register(t.Context(), "host", s.node, time.Hour)
		testenv.Check(t, err)
		nodes = append(nodes, s)
	}
	return nodes
}

func expire(t *testing.T, s *Store) {
	t.Helper()
	testenv.Check(t, s.Nodes().Revive(t.Context(), 1, -time.Second))
}

func own(t *testing.T, s *Store) OwnerRecord {
	t.Helper()
	record, err := s.AcquireOwnership(t.Context(), acme)
	testenv.Check(t, err)
	return record
}

func failsWith(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v; want %v", err, want)
	}
}

func TestLostNodesClaimPassesToOneNode(t *testing.T) {
	nodes, ctx, created := registerNodes(t, 6), t.Context(), time.UnixMilli(1e12)
	lost, first := nodes[0], own(t, nodes[0])
	testenv.Check(t, errors.Join(lost.PutContainer(ctx, Container{ID: "c", Pool: "p", Status: Warm}), lost.BeginClaim(ctx, acme, "c", created)))
	_, err := nodes[1].AcquireOwnership(ctx, acme)
	failsWith(t, err, ErrNotOwner)

	expire(t, lost)
	failsWith(t, lost.Nodes().Renew(ctx, 1, time.Hour), ErrExpired)
	orphans, err := nodes[1].Orphans(ctx, 10)
	same(t, []any{orphans, err}, []any{[]Key{acme}, nil})
	var winners atomic.Int64
	var competitors sync.WaitGroup
	for _, s := range nodes[1:] {
		competitors.Go(func() {
			if record, err := s.AcquireOwnership(ctx, acme); !errors.Is(err, ErrNotOwner) {
				winners.Add(1)
				same(t, []any{err, record.Epoch > first.Epoch, record.Claim.Created}, []any{nil, true, created})
			}
		})
	}
	competitors.Wait()
	same(t, winners.Load(), 1)

	testenv.Check(t, lost.Nodes().Revive(ctx, 1, time.Hour))
	failsWith(t, lost.Reserve(ctx, acme, "c", created), ErrNotOwner)
	failsWith(t, lost.Expire(ctx, acme, "c", Expiry{Code: "late"}), ErrNotOwner)
	failsWith(t, lost.DeleteTenant(ctx, acme), ErrNotOwner)
	containerRecords, err := lost.Containers(ctx)
	testenv.Check(t, err)
	same(t, []any{containerRecords[0].Status, containerRecords[0].Tenant}, []any{Retiring, ""})
}

func TestRevivalAndTakeoverNeverBothWin(t *testing.T) {
	nodes, ctx := registerNodes(t, 2), t.Context()
	for i := range 100 {
		key := Key{"p", fmt.Sprint(i)}
		_, err := nodes[0].AcquireOwnership(ctx, key)
		testenv.Check(t, err)
		expire(t, nodes[0])
		taken := make(chan error)
		go func() {
			_, err := nodes[1].AcquireOwnership(ctx, key)
			taken <- err
		}()
		time.Sleep(time.Duration(i) * 20 * time.Microsecond) // to meet each of the takeover's steps
		testenv.Check(t, nodes[0].Nodes().Revive(ctx, 1, time.Hour))
		kept, err := query(ctx, nodes[0].db, stmt(selectOwnerRecords+` AND name = $2`, nodes[0].node, key.Tenant), (*OwnerRecord).fields)
		same(t, []any{err, <-taken == nil}, []any{nil, len(kept) == 0})
	}
}

func TestHandedOverClaimWaitsForItsNextOwner(t *testing.T) {
	nodes, ctx := registerNodes(t, 2), t.Context()
	claim := ClaimTimes{Created: time.UnixMilli(1), Active: time.UnixMilli(2), Used: time.UnixMilli(3)}
	own(t, nodes[0])
	testenv.Check(t, nodes[0].ReleaseOwnership(ctx, acme, claim))
	same(t, own(t, nodes[1]).Claim, claim)
	testenv.Check(t, errors.Join(nodes[1].PutContainer(ctx, Container{ID: "c", Pool: "p"}), nodes[1].BeginClaim(ctx, acme, "c", claim.Created)))
	expire(t, nodes[1]) // before it has completed the claim
	same(t, own(t, nodes[0]).Claim, claim)
	testenv.Check(t, errors.Join(
		nodes[0].PutContainer(ctx, Container{ID: "d", Pool: "p"}), nodes[0].BeginClaim(ctx, acme, "d", claim.Created), nodes[0].CompleteClaim(ctx, acme, "d", claim)))
	same(t, own(t, nodes[0]).Claim, ClaimTimes{})
}

func TestPoolsSizeCountsEveryLiveNode(t *testing.T) {
	nodes, ctx := registerNodes(t, 4), t.Context()
	var competitors sync.WaitGroup
	for i := range 20 {
		competitors.Go(func() {
			if err := nodes[i%3].AddContainer(ctx, Container{ID: fmt.Sprint(i), Pool: "p"}, 5); err != nil {
				same(t, err.Error(), "write to the database: "+ErrPoolAtMaxSize.Error())
			}
		})
	}
	competitors.Wait()
	size, err := nodes[3].PoolSize(ctx, "p")
	same(t, []any{size, err}, []any{5, nil})
	for _, s := range nodes[:3] {
		expire(t, s)
	}
	testenv.Check(t, nodes[3].AddContainer(ctx, Container{ID: "more", Pool: "p"}, 1))
}

func TestCopyOfALiveNodeCannotRegister(t *testing.T) {
	s, ctx := registerNodes(t, 1)[0], t.Context()
	_, err := s.Nodes().Register(ctx, "another host", s.node, time.Hour)
	failsWith(t, err, ErrDuplicateNode)
	run, err := s.Nodes().Register(ctx, "host", s.node, time.Hour) // a restart after a crash
	same(t, []any{run, err}, []any{int64(2), nil})
	failsWith(t, s.Nodes().Revive(ctx, 1, time.Hour), ErrDuplicateNode)
}

func TestFormerOwnerDoesNotReportOverTheNewOne(t *testing.T) {
	nodes, ctx := registerNodes(t, 2), t.Context()
	addTenant(t, nodes[0], acme.Tenant)
	own(t, nodes[1])
	testenv.Check(t, errors.Join(nodes[1].PutSyncRecord(ctx, acme, SyncRecord{Snapshot: "current"}), nodes[0].PutSyncRecord(ctx, acme, SyncRecord{Snapshot: "aside"})))
	sync, err := nodes[1].SyncRecord(ctx, acme)
	same(t, []any{sync.Snapshot, err}, []any{"current", nil})
}
