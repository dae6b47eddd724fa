package tenant

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/syncx"
	"dormouse/internal/tenant/pool"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
)

// model is what tenants have been promised. Its seed fixes the steps, though not how they interleave.
type model struct {
	*rig
	clients sync.WaitGroup

	mu           sync.Mutex
	engineRandom *rand.Rand          // decides the engine's delays and failures
	served       map[string]string   // each container's tenant
	files        map[string][]string // each tenant's acknowledged writes
}

func TestRandomUseKeepsTenantsApartAndLosesNothing(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			bubble(t, func(w *config.Workload) {
				w.Container.Warm = []config.Depth{config.Created, config.Gated, config.Running}[seed%3]
				w.Pool = config.Pool{MinSize: 1, MaxSize: 3, AffinityTTL: time.Duration(seed%2) * 3 * time.Second}
				w.Sleep.IdleTimeout, w.Limits.MaxLifetime = time.Second, 8*time.Second
			}, func(r *rig) {
				m := &model{rig: r, engineRandom: rand.New(rand.NewPCG(seed, 1)), served: map[string]string{}, files: map[string][]string{}}
				r.locked(func() { r.before = m.disturbEngine })
				steps := rand.New(rand.NewPCG(seed, 2))
				for i := range 150 {
					m.step(steps, i)
					pass(time.Duration(steps.IntN(300)) * time.Millisecond)
					m.check()
				}
				m.finish()
			})
		})
	}
}

// disturbEngine slows the engine down, so that steps and restarts fall in the middle of others, and fails some calls.
func (m *model) disturbEngine(ctx context.Context, _ fake.Op, _ string) error {
	m.mu.Lock()
	delay, fails := time.Duration(m.engineRandom.IntN(150))*time.Millisecond, m.engineRandom.IntN(25) == 0
	m.mu.Unlock()
	if err := syncx.Sleep(ctx, delay); err != nil || !fails {
		return err
	}
	return errEngine
}

func (m *model) step(random *rand.Rand, i int) {
	manager, ctx, tenant := m.m, m.Context(), string(rune('a'+random.IntN(4)))
	switch n := random.IntN(20); {
	case n < 11:
		m.clients.Go(func() {
			if n < 7 && errOf(manager.Claim(ctx, tenant, poolID)) != nil {
				return
			}
			if name := fmt.Sprint(tenant, "-", i); write(ctx, manager, tenant, name) == nil {
				m.mu.Lock()
				defer m.mu.Unlock()
				m.files[tenant] = append(m.files[tenant], name)
			}
		})
	case n < 15:
		m.clients.Go(func() { _, _ = manager.Release(ctx, tenant, poolID, true) })
	case n < 16:
		m.engine.Exit(m.any(random), 1)
	case n < 17:
		m.engine.Engine.Remove(m.any(random))
	case n < 18:
		m.change(func(w *config.Workload) { w.Container.Image = fmt.Sprint("notes:", i) })
	default:
		m.restart(m.clients.Wait, m.check)
	}
}

func (m *model) any(random *rand.Rand) string {
	names := append(m.made(), "none")
	return names[int(random.Uint32())%len(names)]
}

// check goes by the engine and the disk, not by what the manager believes.
func (m *model) check() {
	running := map[string]string{}
	for _, name := range m.made() {
		owner, err := m.local.Owner(name)
		m.ok(err)
		if before := m.served[name]; before != "" {
			equal(m.rig, "the tenant of "+name, owner.Tenant, before)
		}
		m.served[name] = owner.Tenant
		if owner.Tenant != "" && m.engine.Container(name).State != provider.Stopped {
			equal(m.rig, "another live container of "+owner.Tenant, running[owner.Tenant], "")
			equal(m.rig, "files taken from under a live app", owner.Saved, false)
			running[owner.Tenant] = name
		}
		entries, _ := os.ReadDir(m.path(name, ".")) // it may have no directory yet
		for _, entry := range entries {
			if writer, _, ok := strings.Cut(entry.Name(), "-"); ok {
				equal(m.rig, "the writer of a file in "+name, writer, owner.Tenant)
			}
		}
	}
}

func (m *model) finish() {
	m.resetEngine()
	m.clients.Wait()
	pass(2 * pool.MaxBackoff)
	equal(m.rig, "some writes were acknowledged", len(m.files) > 0, true)
	for tenant, names := range m.files {
		container := m.claim(tenant)
		for _, name := range names {
			equal(m.rig, "the file "+name, m.read(container, name), tenant)
		}
		m.ok(m.tryRelease(tenant))
	}
	m.ok(m.m.Drain(m.Context()))
	m.hasCounts("")
	dirs, err := m.local.Containers()
	m.ok(err)
	equal(m.rig, "directories left", len(dirs), 0)
	equal(m.rig, "rows left", m.number(`SELECT COUNT(*) FROM containers`), 0)
}
