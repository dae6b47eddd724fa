package state

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"dormouse/internal/event"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
	"dormouse/watcher"
)

// Damage is what a tenant's sink has lost, and no local copy can repair.
type Damage struct {
	// Lost is why the tenant cannot be claimed: it has no local copy, and the sink cannot give its state back.
	Lost string `json:"lost,omitempty"`
	// Snapshots has the reason for each snapshot that cannot be restored.
	Snapshots map[snapshot.ID]string `json:"snapshots,omitempty"`
}

// IsZero reports whether nothing is damaged.
func (d Damage) IsZero() bool { return d.Lost == "" && len(d.Snapshots) == 0 }

// String describes the worst of the damage in one sentence.
func (d Damage) String() string {
	if d.Lost != "" || d.IsZero() {
		return d.Lost
	}
	newest := slices.Max(slices.Collect(maps.Keys(d.Snapshots)))
	if len(d.Snapshots) == 1 {
		return fmt.Sprintf("the older snapshot %s cannot be restored: %s", newest, d.Snapshots[newest])
	}
	return fmt.Sprintf("%d older snapshots cannot be restored, such as %s: %s", len(d.Snapshots), newest, d.Snapshots[newest])
}

// damageIn returns the snapshots that a verification found not to be restorable, with the reasons. It leaves Lost empty.
func damageIn(report snapshot.Report) Damage {
	d := Damage{Snapshots: map[snapshot.ID]string{}}
	for id, err := range report.Snapshots {
		d.Snapshots[id] = err.Error()
	}
	return d
}

// DamageOf returns what is known to be damaged of a tenant's snapshots.
func (m *Manager) DamageOf(key store.Key) Damage { return m.damage.byTenant.get(key) }

// damageLog remembers each tenant's damage, in memory and in one file for each tenant.
type damageLog struct {
	local  Local
	notify func(watcher.Event)

	// editing is held by edit, through which every change goes.
	editing sync.Mutex
	// byTenant has the tenants that have damage. A Damage in it is replaced, and never changed.
	byTenant syncMap[store.Key, Damage]
}

// readDamageLog loads the damage that earlier processes have recorded. The log calls notify when damage grows.
func readDamageLog(local Local, pools *poolRecords, notify func(watcher.Event)) (*damageLog, error) {
	l := &damageLog{local: local, notify: notify}
	for pool := range pools.all() {
		files, err := dirNames(l.dir(pool))
		if err != nil {
			return nil, err
		}
		for _, file := range files {
			name, isRecord := strings.CutSuffix(file, ".json")
			tenant, ok := unescape(name)
			d, _ := readJSON[Damage](filepath.Join(l.dir(pool), file)) // if that fails, the next verification finds the damage again
			if isRecord && ok && !d.IsZero() {
				l.byTenant.set(store.Key{Pool: pool, Tenant: tenant}, d)
			}
		}
	}
	return l, nil
}

// dir returns the directory of the damage files of a pool's tenants.
func (l *damageLog) dir(pool string) string { return filepath.Join(l.local.poolDir(pool), "damage") }

// set replaces a tenant's damage. The zero Damage clears it.
func (l *damageLog) set(key store.Key, d Damage) { l.edit(key, func(Damage) Damage { return d }) }

// recordIfLoss records err as the reason why a tenant cannot be claimed, if err says that the sink cannot give the
// state back. It returns err in any case.
func (l *damageLog) recordIfLoss(key store.Key, err error) error {
	if isLoss(err) {
		l.edit(key, func(d Damage) Damage { return Damage{err.Error(), d.Snapshots} })
	}
	return err
}

// forgetObsolete forgets the damage of snapshots that head no longer has, and that of the snapshot intact, unless
// that is empty. The tenant stays lost only if intact is empty and the head's current snapshot is damaged.
func (l *damageLog) forgetObsolete(key store.Key, head snapshot.Head, intact snapshot.ID) {
	l.edit(key, func(d Damage) Damage {
		left := Damage{Snapshots: maps.Clone(d.Snapshots)}
		maps.DeleteFunc(left.Snapshots, func(id snapshot.ID, _ string) bool {
			_, kept := head.Find(id)
			return !kept || id == intact
		})
		if intact == "" && left.Snapshots[head.Current] != "" {
			left.Lost = d.Lost
		}
		return left
	})
}

// edit replaces a tenant's damage with what change returns, in memory
// and on disk. It publishes an event if the damage has grown.
func (l *damageLog) edit(key store.Key, change func(Damage) Damage) {
	l.editing.Lock()
	defer l.editing.Unlock()
	before := l.byTenant.get(key)
	d := change(before)
	if d.Lost == before.Lost && maps.Equal(d.Snapshots, before.Snapshots) {
		return
	}
	// The file only carries the damage over a restart, so a full disk fails nothing.
	file := filepath.Join(l.dir(key.Pool), escape(key.Tenant)+".json")
	if d.IsZero() {
		_ = os.Remove(file)
		l.byTenant.delete(key)
		return
	}
	_ = os.MkdirAll(l.dir(key.Pool), 0o700)
	_ = writeJSON(file, d)
	l.byTenant.set(key, d)
	if d.Lost != "" && before.Lost == "" || len(d.Snapshots) > len(before.Snapshots) {
		l.notify(watcher.Event{Type: event.Damaged, Service: key.String(), Message: "the sink has lost what no local copy has", Err: errors.New(d.String())})
	}
}
