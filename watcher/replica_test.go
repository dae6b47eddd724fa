package watcher

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/provider"
	"dormouse/watcher/internal/probe"
)

// replicatedApp is an app with replicas, which are known by their hosts.
type replicatedApp struct {
	*app
	silent sync.Map
}

// addReplicatedApp adds an app that is found running, whose silent replicas do not respond.
func (r *rig) addReplicatedApp(hosts string, silent ...string) *replicatedApp {
	f := &replicatedApp{app: r.add("web")}
	for _, host := range silent {
		f.silent.Store(host, true)
	}
	r.watcher.tryProbe = func(p *probe.Probe, _ context.Context) error {
		if _, silent := f.silent.Load(p.Address.Host); silent {
			return errors.New("connection refused")
		}
		return nil
	}
	f.runs(hosts)
	return f
}

func (f *replicatedApp) runs(hosts string) {
	f.change(hosts)
	synctest.Wait()
}

func (f *replicatedApp) change(hosts string) {
	f.rig.engine.Change(f.name, provider.StateChanged, func(c *provider.Container) {
		c.State, c.Started, c.Replicas = provider.Running, c.Started.Add(time.Second), nil
		for host := range strings.FieldsSeq(hosts) {
			c.Replicas = append(c.Replicas, provider.Container{ID: host, Networks: []provider.Network{{Host: host, Reachable: true}}})
		}
	})
}

// servesFrom checks that leases go to these hosts alone, in equal shares, and returns one of each.
func (f *replicatedApp) servesFrom(hosts string) map[string]Lease {
	f.rig.Helper()
	const rounds = 3
	leases, shares := map[string]Lease{}, map[string]int{}
	for range rounds * len(strings.Fields(hosts)) {
		lease := f.take()
		lease.Return()
		host := strings.TrimSuffix(lease.Address, ":80")
		leases[host] = lease
		shares[host]++
	}
	equal(f.rig, "hosts", strings.Join(slices.Sorted(maps.Keys(shares)), " "), hosts)
	for host, share := range shares {
		equal(f.rig, "the share of "+host, share, rounds)
	}
	return leases
}

func TestLeasesAreSharedAmongTheReplicasThatRespond(t *testing.T) {
	scenario(t, func(r *rig) {
		f := r.addReplicatedApp("a b c", "b")
		f.servesFrom("a c")

		held := f.take()
		time.Sleep(3 * f.spec.Sleep.WakeTimeout) // a late one is not given up on
		f.silent.Clear()
		time.Sleep(maxProbeInterval)
		synctest.Wait()
		f.servesFrom("a b c")
		held.Return()
		f.sleepsAfter(idle)
	})
}

func TestReplicasComeAndGoWithoutDisturbingTheOthers(t *testing.T) {
	scenario(t, func(r *rig) {
		f := r.addReplicatedApp("a b")
		before := f.servesFrom("a b")
		f.runs("b c d")
		after := f.servesFrom("b c d")
		equal(r, "the target that stayed", after["b"].Target, before["b"].Target)
		r.failsWith(before["b"].Context.Err(), nil)
		r.failsWith(before["a"].Context.Err(), context.Canceled)
		equal(r, "events", len(r.eventTypes("web")), 1) // found awake, and no more
	})
}

func TestDoubtCostsOnlyItsReplica(t *testing.T) {
	scenario(t, func(r *rig) {
		f := r.addReplicatedApp("a b")
		leases := f.servesFrom("a b")
		f.silent.Store("a", true)
		leases["a"].Doubt()
		f.servesFrom("b")
		r.failsWith(leases["b"].Context.Err(), nil)

		f.silent.Store("b", true)
		leases["b"].Doubt()
		time.AfterFunc(time.Second, func() { f.silent.Delete("a") })
		r.within(f.visit(), time.Second)
		f.servesFrom("a")
	})
}

func TestLeaseWaitsForAReplacementOfTheLastReplica(t *testing.T) {
	scenario(t, func(r *rig) {
		f := r.addReplicatedApp("a", "b")
		f.runs("b")
		time.AfterFunc(time.Second, func() { f.change("b c") })
		r.within(f.visit(), time.Second)
		f.servesFrom("c")
	})
}

func TestLeaseTimesOutWhenNoReplicaResponds(t *testing.T) {
	scenario(t, func(r *rig) {
		f := r.addReplicatedApp("a b", "a", "b")
		took, err := f.try()
		r.failsWith(err, ErrTimeout)
		r.within(took, f.spec.Sleep.WakeTimeout)
		equal(r, "it gives the cause", strings.Contains(err.Error(), "connection refused"), true)
	})
}

func TestDoubtOfTheOnlyReplicaDelaysALeaseOnlyUntilItResponds(t *testing.T) {
	scenario(t, func(r *rig) {
		f := r.addReplicatedApp("a")
		lease := f.servesFrom("a")["a"]
		f.silent.Store("a", true)
		lease.Doubt()
		time.AfterFunc(time.Second, f.silent.Clear)
		r.within(f.visit(), time.Second)

		f.servesFrom("a")["a"].Doubt()
		time.Sleep(time.Second)
		equal(r, "wait", f.visit(), 0)
	})
}
