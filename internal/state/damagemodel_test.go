package state

import (
	"bytes"
	"context"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"dormouse/config"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

// damageModel is a model whose sink has its objects damaged, removed and swapped, and whose disk may be unmounted.
type damageModel struct {
	*model
	// disk is the sink, and mountPoint is what is in its place while it is unmounted.
	disk, mountPoint *bucket
	// heads has, for each tenant, the last head from which its files were restored as the model has them.
	heads map[string]snapshot.Head
	// destroyed tenants have had their last intact copy taken by the test itself.
	destroyed map[string]bool
	// earlier has former contents of objects, to be put back.
	earlier []storedObject
}

type storedObject struct {
	key  string
	data []byte
}

func (s *installation) object(key string) []byte {
	s.tb.Helper()
	body, err := s.bucket.Open(s.ctx(), key, 0, -1)
	s.ok(err)
	defer body.Close()
	data, err := io.ReadAll(body)
	s.ok(err)
	return data
}

func (s *installation) replace(key string, data []byte) {
	s.tb.Helper()
	s.ok(s.bucket.Put(s.ctx(), key, bytes.NewReader(data), int64(len(data))))
}

// hasIntactCopy goes by the local disk and the sink's objects, not by what the Manager believes.
func (m *damageModel) hasIntactCopy(tenant string) bool {
	if m.isLocal(tenant) {
		got, _ := describeTree(m.t, m.dir(tenant))
		return got == m.want(tenant)
	}
	repo := snapshot.Repo{Sink: m.disk, Prefix: "tenants/" + tenant + "/.dormouse/notes/", Pool: pool, Tenant: tenant}
	stored, _ := repo.Head(m.ctx()) // a damaged one restores nothing
	for _, head := range []snapshot.Head{stored, m.heads[tenant]} {
		dir := filepath.Join(m.Local.Dir, "inspected")
		index, err := repo.LoadIndex(m.ctx(), head, head.Current)
		if err == nil {
			err = repo.Restore(m.ctx(), index, dir, nil)
		}
		got, _ := describeTree(m.t, dir)
		m.ok(os.RemoveAll(dir))
		if err == nil && got == m.want(tenant) {
			m.heads[tenant] = head
			return true
		}
	}
	return false
}

func (m *damageModel) check(t *rapid.T) {
	advance(0)
	for tenant := range m.files {
		if !m.destroyed[tenant] && !m.hasIntactCopy(tenant) {
			t.Fatalf("%s has lost its last intact copy of %q", tenant, m.want(tenant))
		}
	}
}

// claimAndWrite claims a tenant and has it write. A claim gives the tenant's files or fails, and fails only if it has to.
func (m *damageModel) claimAndWrite(t *rapid.T, tenant string) (claimed bool) {
	if m.containers[tenant] == "" {
		_, known := m.files[tenant]
		reachable := m.isLocal(tenant) || m.bucket == m.disk && (!known || m.hasIntactCopy(tenant))
		err := m.tryClaim(tenant)
		if err != nil && reachable && !isNewerFormat(err) {
			t.Fatalf("%s has an intact copy, and cannot be claimed: %v", tenant, err)
		}
		if err != nil {
			return false
		}
		if got, _ := describeTree(m.t, m.dir(tenant)); got != m.want(tenant) {
			t.Fatalf("%s has started on %q, want %q", tenant, got, m.want(tenant))
		}
		m.destroyed[tenant] = false
	}
	return m.model.claimAndWrite(t, tenant)
}

// isNewerFormat recognises the only damage that is not repaired: a flipped bit in the head's version, which makes it look like a later release's.
func isNewerFormat(err error) bool { return strings.Contains(err.Error(), "upgrade dormouse") }

func (m *damageModel) damage(t *rapid.T) {
	keys := m.bucket.Keys()
	if len(keys) == 0 {
		t.Skip("the sink is empty")
	}
	slices.SortStableFunc(keys, func(a, b string) int { return strings.Compare(kindOf(a), kindOf(b)) })
	pick := func() string { return keys[rapid.IntRange(0, 1000).Draw(t, "object")%len(keys)] }
	key := pick()
	data := m.object(key)
	switch rapid.SampledFrom([]string{"remove", "flip", "truncate", "swap", "roll back", "wipe"}).Draw(t, "how") {
	case "remove":
		m.ok(m.bucket.Delete(m.ctx(), key))
	case "flip":
		if at := rapid.IntRange(0, 10_000).Draw(t, "at"); len(data) > 0 {
			data[at%len(data)] ^= 1 << (at % 8)
		}
		m.replace(key, data)
	case "truncate":
		m.replace(key, data[:len(data)/2])
	case "swap":
		other := pick()
		m.replace(key, m.object(other))
		m.replace(other, data)
	case "roll back":
		if len(m.earlier) > 0 {
			old := m.earlier[rapid.IntRange(0, 1000).Draw(t, "version")%len(m.earlier)]
			m.replace(old.key, old.data)
		}
	case "wipe":
		kind := kindOf(key)
		m.ok(m.bucket.Delete(m.ctx(), slices.DeleteFunc(keys, func(key string) bool { return kindOf(key) != kind })...))
	}
	for tenant := range m.files {
		m.destroyed[tenant] = m.destroyed[tenant] || !m.hasIntactCopy(tenant)
	}
}

// kindOf returns a key without the random part of its name, so that a seed picks like objects each time.
func kindOf(key string) string {
	kind, _, _ := strings.Cut(key, "/0000")
	return kind
}

func (m *damageModel) remember(*rapid.T) {
	for _, key := range m.bucket.Keys() {
		m.earlier = append(m.earlier, storedObject{key, m.object(key)})
	}
}

// remount restarts the server without the sink's disk, or with it again.
func (m *damageModel) remount(t *rapid.T) {
	if m.poolRecords.get(pool).Sink.ID == "" {
		t.Skip("nothing has been written to the disk, so it is as good as any other")
	}
	m.Close()
	if m.bucket == m.disk {
		m.bucket = m.mountPoint
	} else {
		m.bucket = m.disk
	}
	m.start()
}

func (m *damageModel) actions(t *rapid.T) map[string]func(*rapid.T) {
	// Not both in one case: a disk that also comes back older than it left passes
	// for the work of another writer, and the newer state is then kept aside.
	moreDamage := m.remember
	if rapid.Bool().Draw(t, "remounts") {
		moreDamage = m.remount
	}
	withTenant := func(act func(*rapid.T, string)) func(*rapid.T) {
		return func(t *rapid.T) { act(t, rapid.SampledFrom([]string{"ann", "bob"}).Draw(t, "tenant")) }
	}
	release := withTenant(func(t *rapid.T, tenant string) {
		if m.claimAndWrite(t, tenant) {
			m.release(tenant)
		}
	})
	// A sync or a verification may fail on damage. What counts is the copy that is left.
	return map[string]func(*rapid.T){
		"":                    m.check,
		"write":               withTenant(func(t *rapid.T, tenant string) { m.claimAndWrite(t, tenant) }),
		"release":             release,
		"release again":       release,
		"sync":                withTenant(func(_ *rapid.T, tenant string) { _ = m.trySync(tenant) }),
		"verify":              withTenant(func(_ *rapid.T, tenant string) { _, _ = m.Verify(m.ctx(), key(tenant)) }),
		"damage":              m.damage,
		"damage again":        m.damage,
		"remember or remount": moreDamage,
		"evict":               func(*rapid.T) { m.evictAll() },
		"evict again":         func(*rapid.T) { m.evictAll() },
		"wait":                func(*rapid.T) { advance(time.Minute) },
		"restart":             func(*rapid.T) { m.restart(0) },
	}
}

// finish brings the disk back. Whatever has a local copy must then get into the sink, whole, and be evicted.
func (m *damageModel) finish(t *rapid.T) {
	m.Close()
	m.bucket = m.disk
	m.start()
	for tenant := range m.containers {
		m.release(tenant)
	}
	m.ok(m.AcceptSink(m.ctx(), pool))
	for range 4 { // three may find damage: in the head, in the listing and in the content
		advance(maxRetry + time.Second)
		m.evictAll()
	}
	m.check(t)
	for tenant := range m.files {
		left, _ := describeTree(m.t, m.dir(tenant)) // a copy without files may take no room, and so stay
		if err := m.trySync(tenant); left != "" && (err == nil || !isNewerFormat(err)) {
			t.Fatalf("%s still has %q here; its sync gives %v, and its status is %+v", tenant, left, err, m.status(tenant))
		}
		if m.claimAndWrite(t, tenant) {
			m.release(tenant)
		}
	}
}

func TestNoDamageToTheSinkCostsATenantItsLastIntactCopy(t *testing.T) {
	t.Parallel()
	db := openStore(t) // slow to make, so each case empties this one
	rapid.Check(t, func(rt *rapid.T) {
		rapid.SyncTest(rt, func(rt *rapid.T) {
			m := &damageModel{disk: &bucket{}, mountPoint: &bucket{}, heads: map[string]snapshot.Head{}, destroyed: map[string]bool{}}
			m.model = &model{installation: newInstallation(t, rt, quickDir(t), db, m.disk), files: map[string]map[string]string{}}
			m.settings.Interval, m.settings.Retention = time.Minute, config.Retention{Last: rapid.IntRange(1, 3).Draw(rt, "kept")}
			m.start()
			defer func() {
				tenants := []store.Key{key("ann"), key("bob")}
				for _, key := range tenants {
					m.Cache.Forget(key)
				}
				m.Close()
				for _, key := range tenants {
					m.ok(db.DeleteTenant(context.Background(), key))
				}
			}()
			rt.Repeat(m.actions(rt))
			m.finish(rt)
		})
	})
}
