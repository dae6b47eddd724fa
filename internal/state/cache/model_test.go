package cache

import (
	"cmp"
	"maps"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"dormouse/config"
	"dormouse/internal/store"
	"dormouse/internal/testenv"
)

// model is the policy, written down with no thought for cost.
type model struct {
	*rig
	capacity          config.Capacity
	lastUsed, retains map[string]time.Time
	pins              map[string]bool
}

// predict returns the copies that are evicted for an admission of that size, or for a check, and whether there is room then.
func (m *model) predict(incoming int64, admission bool) (victims []string, room bool) {
	copies := m.fakeDisk.copies
	usage := incoming
	for _, c := range copies {
		usage += c.bytes
	}
	limit := float64(min(cmp.Or(m.capacity.MaxBytes, m.total), m.total-m.capacity.ReserveBytes))
	within := func(mark float64) bool {
		return usage <= int64(limit*mark) && m.total-m.others-usage >= m.capacity.ReserveBytes
	}
	if within(m.capacity.HighWatermark) {
		return nil, true
	}
	for _, tenant := range slices.SortedFunc(maps.Keys(copies), func(a, b string) int {
		return cmp.Or(m.lastUsed[a].Compare(m.lastUsed[b]), cmp.Compare(copies[b].bytes, copies[a].bytes), cmp.Compare(a, b))
	}) {
		protected := copies[tenant].block != "" || m.pins[tenant] || m.retains[tenant].After(time.Now()) || time.Since(m.lastUsed[tenant]) < m.capacity.MinStateAge
		if !protected && !within(m.capacity.LowWatermark) {
			victims, usage = append(victims, tenant), usage-copies[tenant].bytes
		}
	}
	if room = within(m.capacity.HighWatermark); admission && !room {
		return nil, false
	}
	return victims, room
}

func (m *model) actions() map[string]func(*rapid.T) {
	tenants := rapid.SampledFrom([]string{"a", "b", "c", "d", "e", "f"})
	minutes := rapid.Map(rapid.IntRange(0, 10), func(n int) time.Duration { return time.Duration(n) * time.Minute })
	withCopy := func(act func(t *rapid.T, tenant string)) func(*rapid.T) {
		return func(t *rapid.T) {
			if tenant := tenants.Draw(t, "tenant"); m.fakeDisk.copies[tenant] != nil {
				act(t, tenant)
			}
		}
	}
	expect := func(t *rapid.T, victims []string) {
		if !slices.Equal(m.evicted, victims) {
			t.Fatalf("evicted %v, want %v", m.evicted, victims)
		}
		m.evicted = nil
	}
	write := func(t *rapid.T) {
		tenant := tenants.Draw(t, "tenant")
		m.fakeDisk.copies[tenant] = cmp.Or(m.fakeDisk.copies[tenant], &fakeCopy{})
		m.fakeDisk.copies[tenant].bytes, m.lastUsed[tenant] = 100*rapid.Int64Range(0, 10).Draw(t, "size"), time.Now()
		m.Changed(key(tenant))
	}
	return map[string]func(*rapid.T){
		"write": write, "write more": write,
		"use": withCopy(func(_ *rapid.T, tenant string) {
			m.lastUsed[tenant] = time.Now()
			m.Used(key(tenant))
		}),
		"block": withCopy(func(t *rapid.T, tenant string) {
			m.fakeDisk.copies[tenant].block = rapid.SampledFrom([]Block{"", InUse, InTransfer, Unsynced}).Draw(t, "block")
		}),
		"delete": withCopy(func(_ *rapid.T, tenant string) {
			delete(m.fakeDisk.copies, tenant)
			m.pins[tenant], m.retains[tenant] = false, time.Time{}
			m.Forget(key(tenant))
		}),
		"pin": func(t *rapid.T) {
			tenant := tenants.Draw(t, "tenant")
			m.pins[tenant], m.retains[tenant] = rapid.Bool().Draw(t, "pinned"), time.Now().Add(minutes.Draw(t, "retention"))
			testenv.Check(m.t, m.Pin(m.ctx, key(tenant), m.pins[tenant], m.retains[tenant]))
		},
		"wait":   func(t *rapid.T) { time.Sleep(minutes.Draw(t, "wait")) },
		"crowd":  func(t *rapid.T) { m.others = rapid.Int64Range(0, 4000).Draw(t, "others") },
		"status": func(*rapid.T) { m.status() },
		"capacity": func(t *rapid.T) {
			m.capacity = budget(500*rapid.Int64Range(0, 6).Draw(t, "max"), 1000*rapid.Int64Range(0, 9).Draw(t, "reserve"))
			m.capacity.LowWatermark, m.capacity.MinStateAge = rapid.Float64Range(0.1, 0.85).Draw(t, "low"), minutes.Draw(t, "age")
			m.SetCapacity(m.capacity)
		},
		"check": func(t *rapid.T) {
			victims, _ := m.predict(0, false)
			m.checkNow()
			expect(t, victims)
		},
		"admit": func(t *rapid.T) {
			bytes := 100 * rapid.Int64Range(0, 10).Draw(t, "size")
			victims, room := m.predict(bytes, true)
			if done, err := m.Admit(m.ctx, key("new"), bytes); room != (err == nil) {
				t.Fatalf("got %v, though room is %t", err, room)
			} else if room {
				done()
			}
			expect(t, victims)
		},
	}
}

func TestEvictionsFollowThePolicyWhateverHappens(t *testing.T) {
	// A new database is slow to make, so each case empties this one.
	s := openStore(t)
	rapid.Check(t, func(rt *rapid.T) {
		rapid.SyncTest(rt, func(rt *rapid.T) {
			m := &model{capacity: budget(1000, 0), lastUsed: map[string]time.Time{}, retains: map[string]time.Time{}, pins: map[string]bool{}}
			m.rig = newRig(t, s, m.capacity)
			m.late = rapid.Bool().Draw(rt, "frees late")
			defer m.Close()
			defer func() {
				for _, e := range m.list(store.Key{}, 10) {
					m.Forget(key(e.Tenant))
				}
			}()
			rt.Repeat(m.actions())
		})
	})
}
