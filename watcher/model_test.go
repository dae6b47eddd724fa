package watcher

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/config"
	"dormouse/internal/syncx"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
)

var modelSeeds = flag.Uint64("seeds", 150, "how many seeds the model test plays")

// TestModel plays random clients, outsiders and engine failures against a
// random graph of services, some with stop_after or in an awake group. Times are
// drawn from a coarse grid, so that things often happen at the very same instant.
func TestModel(t *testing.T) {
	var sum coverage
	for seed := range *modelSeeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			scenario(t, func(r *rig) {
				m := &model{rig: r, coverage: &sum, random: rand.New(rand.NewPCG(seed, 0)), held: map[*app]*atomic.Int32{}}
				if seed%4 == 3 {
					r.addStep(&extraStep{delay: 4 * tick, takes: 2 * tick, cancellable: true})
				}
				m.build()
				m.play()
				m.checkAtRest()
			})
		})
	}
	counts := []int64{sum.granted.Load(), sum.quiet.Load(), sum.timedLeases.Load(), sum.sleeps.Load()}
	t.Logf("leases, quiet leases, timed leases and sleeps: %d", counts)
	if slices.Contains(counts, 0) {
		t.Error("the model left something out")
	}
}

const (
	tick         = 250 * time.Millisecond
	modelWake    = 5 * time.Second
	modelStop    = 2 * time.Second
	modelMaxWait = modelStop + 2*engineTimeout + modelWake + maxHeldBackoff + time.Second
)

// coverage counts what the games have exercised.
type coverage struct{ granted, quiet, timedLeases, sleeps atomic.Int64 }

type model struct {
	*rig
	services []*app
	// limit is the awake group's, or zero for no group. It is a promise only in
	// an orderly game, which has neither outsiders nor engine failures.
	limit   int
	orderly bool
	// booked holds until when each service was promised to those who booked it.
	booked sync.Map
	// held counts the leases that clients have been granted, as they see it.
	held map[*app]*atomic.Int32
	calm atomic.Bool
	*coverage

	dice   sync.Mutex
	random *rand.Rand
}

func (m *model) roll(n int) int {
	m.dice.Lock()
	defer m.dice.Unlock()
	return m.random.IntN(n)
}

func (m *model) ticks(most int) time.Duration { return time.Duration(m.roll(most+1)) * tick }

func (m *model) build() {
	m.calm.Store(true)
	m.limit, m.orderly = m.roll(4), m.roll(3) == 0
	for i := range 4 {
		a := m.add(fmt.Sprint("s", i), func(a *app) {
			m.held[a] = new(atomic.Int32)
			a.boot, a.healthAfter = m.ticks(4), m.ticks(2)
			a.spec.Sleep = config.Sleep{
				IdleTimeout: m.ticks(6), WakeTimeout: modelWake, StopTimeout: modelStop, MaxHeld: 8,
				StopMethod: []config.StopMethod{config.Stop, config.Pause, config.Kill}[m.roll(3)],
			}
			m.choosePolicy(&a.spec.Sleep)
			for _, other := range m.services {
				if m.roll(3) == 0 {
					needs(other, []config.Condition{config.Started, config.Healthy}[m.roll(2)])(a)
				}
			}
			a.slow = map[fake.Op]time.Duration{fake.Start: m.ticks(2), fake.Stop: m.ticks(3), fake.Pause: m.ticks(1), fake.Inspect: m.ticks(1)}
			a.before = func(op fake.Op) error { return m.beforeCall(a, op) }
		})
		m.services = append(m.services, a)
	}
	m.calm.Store(false)
}

func (m *model) choosePolicy(sleep *config.Sleep) {
	if m.roll(2) == 0 {
		sleep.StopAfter = m.ticks(16)
	}
	if m.limit > 0 && m.roll(4) > 0 {
		sleep.Group, sleep.MaxAwake = "group", m.limit
	}
}

func (m *model) beforeCall(a *app, op fake.Op) error {
	if op == fake.Stop || op == fake.Pause {
		m.sleeps.Add(1)
		m.checkUnused(a)
	}
	if m.orderly {
		m.checkPolicy(a, op)
	} else if !m.calm.Load() && m.roll(15) == 0 {
		return []error{errors.New("engine failure"), provider.ErrUnavailable}[m.roll(2)]
	}
	return nil
}

// checkUnused is the promise: no client holds a, nor anything that depends on it.
func (m *model) checkUnused(a *app) {
	for _, user := range m.services {
		if n := m.held[user].Load(); n > 0 && reaches(user.Service, a.Service) {
			m.Errorf("after %s, %s is put to sleep with %d leases out on %s", time.Since(m.began), a.name, n, user.name)
		}
	}
}

// checkPolicy checks that the watcher keeps its timed leases, and the group's limit.
func (m *model) checkPolicy(a *app, op fake.Op) {
	if until, ok := m.booked.Load(a); ok && (op == fake.Stop || op == fake.Pause) && time.Now().Before(until.(time.Time)) {
		m.Errorf("after %s, %s is put to sleep while it is booked", time.Since(m.began), a.name)
	}
	var awake []string
	for _, member := range m.services {
		running := m.engine.Container(member.name).State == provider.Running
		if member.spec.Sleep.Group != "" && (running || member == a && (op == fake.Start || op == fake.Resume)) {
			awake = append(awake, member.name)
		}
	}
	if len(awake) > m.limit {
		m.Errorf("after %s, %v are awake in a group of %d", time.Since(m.began), awake, m.limit)
	}
}

func reaches(from, to *Service) bool {
	for _, d := range from.spec.Dependencies {
		if reaches(d.Service, to) {
			return true
		}
	}
	return from == to
}

func (m *model) play() {
	var actors sync.WaitGroup
	for range 120 {
		time.Sleep(m.ticks(4))
		a := m.services[m.roll(len(m.services))]
		move := m.roll(24)
		if m.orderly {
			move = max(move, 5)
		}
		switch move {
		case 0:
			m.engine.Exit(a.name, 1)
		case 1:
			m.engine.SetState(a.name, provider.Running)
		case 2:
			m.engine.Change(a.name, provider.StateChanged, func(c *provider.Container) {
				if c.State == provider.Running {
					c.State = provider.Paused
				}
			})
		case 3:
			m.engine.SetUnavailable(true)
			actors.Go(func() {
				time.Sleep(m.ticks(12))
				m.engine.SetUnavailable(false)
			})
		case 4:
			actors.Go(func() { m.bounded(func(ctx context.Context) { _ = a.Sleep(ctx) }) })
		case 5, 6:
			actors.Go(func() { m.quietClient(a) })
		case 7, 8:
			actors.Go(func() { m.book(a) })
		default:
			for range 1 + m.roll(3)*m.roll(3) {
				actors.Go(func() { m.client(a) })
			}
		}
	}
	actors.Wait()
}

// bounded is the other promise: no waiter hangs.
func (m *model) bounded(wait func(context.Context)) {
	ctx, cancel := context.WithTimeout(m.Context(), modelMaxWait)
	defer cancel()
	wait(ctx)
	if ctx.Err() != nil {
		m.Errorf("a waiter hung for %s", modelMaxWait)
	}
}

func (m *model) client(a *app) {
	var lease Lease
	var err error
	m.bounded(func(ctx context.Context) {
		if m.roll(4) == 0 {
			var hangUp context.CancelFunc
			ctx, hangUp = context.WithTimeout(ctx, m.ticks(4))
			defer hangUp()
		}
		lease, err = a.Lease(ctx, a.route)
	})
	if err != nil {
		return
	}
	m.granted.Add(1)
	m.held[a].Add(1)
	if a.Status().State == Stopping {
		m.Errorf("%s granted a lease while stopping", a.name)
	}
	time.Sleep(m.ticks(8))
	if !a.upFor(0) {
		lease.Doubt()
	}
	m.held[a].Add(-1)
	lease.Return()
}

func (m *model) quietClient(a *app) {
	lease, err := a.LeaseQuietly(a.route)
	if err != nil {
		return
	}
	m.quiet.Add(1)
	_ = syncx.Sleep(lease.Tenure, m.ticks(40))
	lease.Return()
}

func (m *model) book(a *app) {
	m.bounded(func(ctx context.Context) {
		length := m.ticks(12)
		if a.Book(ctx, config.Healthy, length) == nil {
			m.timedLeases.Add(1)
			m.booked.Store(a, time.Now().Add(length))
		}
	})
}

// checkAtRest checks that, left alone, everything comes to rest and still works.
func (m *model) checkAtRest() {
	m.calm.Store(true)
	m.engine.SetUnavailable(true) // a reconnect makes up for hints that failures lost
	m.engine.SetUnavailable(false)
	time.Sleep(5 * time.Minute)
	synctest.Wait()

	needed := map[*Service]int{}
	for _, a := range slices.Backward(m.services) {
		status, actual := a.Status(), m.engine.Container(a.name).State
		if status.Held != 0 || status.Leases != needed[a.Service] || status.Container != actual {
			m.Errorf("%s rests as %+v, with %d users and a container that is %s", a.name, status, needed[a.Service], actual)
		}
		if actual == provider.Running && a.spec.Sleep.IdleTimeout > 0 && status.Leases == 0 {
			m.Errorf("%s never went to sleep: %+v", a.name, status)
		}
		if actual == provider.Paused && a.spec.Sleep.StopAfter > 0 && status.Leases == 0 {
			m.Errorf("%s was paused, but never stopped: %+v", a.name, status)
		}
		a.withLock(func() {
			if a.leases.quiet != 0 || a.membership.evictionReason != "" || len(a.leases.free) != len(a.leases.entries) {
				m.Errorf("%s rests with %d quiet leases, evicted for %q, with lease entries %v", a.name, a.leases.quiet, a.membership.evictionReason, a.leases.entries)
			}
		})
		for _, d := range a.spec.Dependencies {
			if actual == provider.Running || status.Leases > 0 {
				needed[d.Service]++
			}
		}
	}
	for _, a := range m.services {
		spec := a.spec
		spec.Sleep.MaxAwake = len(m.services)
		a.Configure(spec)
	}
	m.booked.Clear()
	m.limit = len(m.services)
	for _, a := range m.services {
		a.take()
		a.isAwake()
	}
}
