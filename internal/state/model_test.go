package state

import (
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"

	"dormouse/config"
	"dormouse/internal/state/sink"
	"dormouse/internal/store"
)

// model knows what each tenant has written, and which local copies must stay.
type model struct {
	*installation
	files map[string]map[string]string
	// pinned tenants had a local copy when they were pinned.
	pinned map[string]bool
	writes int
	// failure is injected into the sink, except while the model inspects that.
	failure func(op, key string) error
}

func (m *model) want(tenant string) string {
	var files []string
	for _, name := range slices.Sorted(maps.Keys(m.files[tenant])) {
		files = append(files, name+"="+m.files[tenant][name])
	}
	return strings.Join(files, " ")
}

func (m *model) filesOf(tenant string) map[string]string {
	if m.files[tenant] == nil {
		m.files[tenant] = map[string]string{}
	}
	return m.files[tenant]
}

// newContent returns new content. It has one size, so that the size is no sign of a change.
func (m *model) newContent() string {
	m.writes++
	return fmt.Sprintf("%04d", m.writes)
}

// okUnlessSinkFails fails the test unless err is nil, or is due to an injected failure of the sink.
func (m *model) okUnlessSinkFails(err error) {
	m.tb.Helper()
	if err != nil && (m.failure != nil || m.bucket.dropsResponses.Load()) {
		m.wantError(err, sink.ErrUnavailable)
	} else {
		m.ok(err)
	}
}

// filesInSink is the installation's filesInSink, without the injected failure.
func (m *model) filesInSink(tenant string) string {
	m.bucket.SetFault(nil)
	defer m.bucket.SetFault(m.failure)
	return m.installation.filesInSink(tenant)
}

// check goes by the disk and the sink, not by what the Manager believes.
func (m *model) check(t *rapid.T) {
	advance(0)
	for tenant := range m.files {
		got, where := "", "its local copy"
		switch {
		case m.isLocal(tenant):
			got, _ = describeTree(m.t, m.dir(tenant))
		case m.containers[tenant] != "" || m.pinned[tenant]:
			t.Fatalf("%s is claimed or pinned, and has lost its local copy", tenant)
		default:
			got, where = m.filesInSink(tenant), "the sink, with no local copy"
		}
		if got != m.want(tenant) {
			t.Fatalf("%s has %q in %s, want %q", tenant, got, where, m.want(tenant))
		}
	}
}

// claimAndWrite has a tenant claim if need be, and then write and remove files.
func (m *model) claimAndWrite(t *rapid.T, tenant string) (claimed bool) {
	if m.containers[tenant] == "" {
		local := m.isLocal(tenant)
		err := m.tryClaim(tenant)
		if local {
			m.ok(err) // whatever the sink does
		}
		m.okUnlessSinkFails(err)
		if err != nil {
			return false
		}
	}
	files := m.filesOf(tenant)
	for _, name := range rapid.SliceOfN(rapid.SampledFrom([]string{"a", "b", "dir/c"}), 0, 2).Draw(t, "names") {
		if files[name] != "" && rapid.Bool().Draw(t, "remove") {
			m.ok(os.Remove(filepath.Join(m.dir(tenant), name)))
			delete(files, name)
		} else {
			files[name] = m.newContent()
			put(m.t, m.dir(tenant), name+"="+files[name])
		}
	}
	return true
}

func (m *model) drawFailure(t *rapid.T) {
	m.bucket.clearFailures()
	m.failure = nil
	switch rapid.SampledFrom([]string{"none", "unreachable", "flaky", "slow", "drops responses"}).Draw(t, "failure") {
	case "unreachable":
		m.failure = func(string, string) error { return errUnreachable }
	case "flaky":
		var calls atomic.Int64
		every := rapid.Int64Range(2, 6).Draw(t, "every")
		m.failure = func(string, string) error {
			if calls.Add(1)%every == 0 {
				return errUnreachable
			}
			return nil
		}
	case "slow": // so that the next action finds a transfer under way
		m.failure = func(string, string) error { time.Sleep(3 * instant); return nil }
	case "drops responses":
		m.bucket.dropsResponses.Store(true)
	}
	m.bucket.SetFault(m.failure)
}

func (m *model) actions() map[string]func(*rapid.T) {
	withTenant := func(act func(*rapid.T, string)) func(*rapid.T) {
		return func(t *rapid.T) { act(t, rapid.SampledFrom([]string{"ann", "bob"}).Draw(t, "tenant")) }
	}
	waits := rapid.SampledFrom([]time.Duration{0, 4 * instant, time.Second, time.Minute})
	return map[string]func(*rapid.T){
		"":        m.check,
		"failure": m.drawFailure,
		"write":   withTenant(func(t *rapid.T, tenant string) { m.claimAndWrite(t, tenant) }),
		"release": withTenant(func(t *rapid.T, tenant string) {
			if m.claimAndWrite(t, tenant) {
				m.release(tenant)
			}
		}),
		"sync": withTenant(func(t *rapid.T, tenant string) {
			err := m.trySync(tenant)
			m.okUnlessSinkFails(err)
			if err == nil && m.filesInSink(tenant) != m.want(tenant) {
				t.Fatalf("a sync has left %q in the sink, want %q", m.filesInSink(tenant), m.want(tenant))
			}
		}),
		"import": withTenant(func(_ *rapid.T, tenant string) {
			content := m.newContent()
			err := errOf(m.Import(m.ctx(), key(tenant), m.archive("b="+content), true))
			m.okUnlessSinkFails(err)
			if err == nil {
				m.filesOf(tenant)["b"] = content
			}
		}),
		// As recovery does with a container that it cannot take on.
		"crash": withTenant(func(_ *rapid.T, tenant string) {
			if id := m.containers[tenant]; id != "" {
				delete(m.containers, tenant)
				m.restart(0)
				m.evictAll()
				m.containers[tenant] = id
				m.release(tenant)
			}
		}),
		"pin": withTenant(func(_ *rapid.T, tenant string) {
			m.pinned[tenant] = !m.pinned[tenant] && m.isLocal(tenant)
			m.ok(m.Cache.Pin(m.ctx(), key(tenant), m.pinned[tenant], time.Time{}))
			if m.pinned[tenant] && !m.isLocal(tenant) { // Pin has waited for an eviction that had begun before it
				m.pinned[tenant] = false
				m.ok(m.Cache.Pin(m.ctx(), key(tenant), false, time.Time{}))
			}
		}),
		"evict":   func(*rapid.T) { m.evictAll() },
		"wait":    func(t *rapid.T) { advance(waits.Draw(t, "for")) },
		"restart": func(t *rapid.T) { m.restart(waits.Draw(t, "down")) },
	}
}

// finish has the sink come back. All state must then get there unasked, and may be evicted.
func (m *model) finish(t *rapid.T) {
	m.failure = nil
	m.bucket.clearFailures()
	for tenant := range m.files {
		m.pinned[tenant] = false
		if m.containers[tenant] != "" {
			m.release(tenant)
		}
		m.ok(m.Cache.Pin(m.ctx(), key(tenant), false, time.Time{}))
	}
	advance(maxRetry + time.Second)
	m.evictAll()
	m.check(t)
	for tenant := range m.files {
		left, _ := describeTree(m.t, m.dir(tenant)) // a copy without files may take no room, and so stay
		if status := m.status(tenant); status.State != store.Synced || left != "" {
			t.Fatalf("%s still has %q here, or is not synced: %+v", tenant, left, status)
		}
	}
}

// quickDir returns a directory that is in memory, if possible: on a disk, a case spends most of its time in fsync.
func quickDir(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("/dev/shm", "dormouse-test-") //nolint:usetesting // which offers no choice of filesystem
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { check(t, os.RemoveAll(dir)) })
	return dir
}

func TestNoSequenceLosesStateOrEvictsAProtectedCopy(t *testing.T) {
	t.Parallel()
	db := openStore(t) // slow to make, so each case empties this one
	rapid.Check(t, func(rt *rapid.T) {
		rapid.SyncTest(rt, func(rt *rapid.T) {
			m := &model{installation: newInstallation(t, rt, quickDir(t), db, &bucket{}), files: map[string]map[string]string{}, pinned: map[string]bool{}}
			m.settings.Interval, m.settings.Retention = time.Minute, config.Retention{Last: rapid.IntRange(1, 3).Draw(rt, "kept")}
			m.start()
			defer func() {
				for _, tenant := range []string{"ann", "bob"} {
					m.Cache.Forget(key(tenant))
					defer func() { m.ok(db.DeleteTenant(context.Background(), key(tenant))) }()
				}
				m.Close()
			}()
			rt.Repeat(m.actions())
			m.finish(rt)
		})
	})
}
