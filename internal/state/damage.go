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

// Damage is what a tenant's sink has lost for good.
type Damage struct {
	// Lost is why the tenant cannot be claimed: it has no local copy, and the sink cannot give its state back.
	Lost string `json:"lost,omitempty"`
	// Snapshots says why each one that cannot be restored cannot.
	Snapshots map[snapshot.ID]string `json:"snapshots,omitempty"`
}

// IsZero reports whether nothing is damaged.
func (d Damage) IsZero() bool { return d.Lost == "" && len(d.Snapshots) == 0 }

// String gives the worst of it in a sentence.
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

func (d Damage) equal(other Damage) bool {
	return d.Lost == other.Lost && maps.Equal(d.Snapshots, other.Snapshots)
}

func damageIn(report snapshot.Report) Damage {
	d := Damage{Snapshots: map[snapshot.ID]string{}}
	for id, err := range report.Snapshots {
		d.Snapshots[id] = err.Error()
	}
	return d
}

// damageLog remembers each tenant's damage, in memory and in a file for each.
type damageLog struct {
	local  Local
	notify func(watcher.Event)

	mu sync.Mutex
	// pools has a map of tenants for each pool. A Damage in it is replaced, and never changed.
	pools map[string]map[string]Damage
}

func readDamageLog(local Local, notify func(watcher.Event)) (*damageLog, error) {
	l := &damageLog{local: local, notify: notify, pools: map[string]map[string]Damage{}}
	pools, err := idsIn(local.poolsDir())
	if err != nil {
		return nil, err
	}
	for _, pool := range pools {
		files, err := names(l.dir(pool))
		if err != nil {
			return nil, err
		}
		l.pools[pool] = map[string]Damage{}
		for _, file := range files {
			name, isRecord := strings.CutSuffix(file, ".json")
			tenant, ok := unescape(name)
			d, _ := readJSON[Damage](filepath.Join(l.dir(pool), file)) // the next verification finds it again
			if isRecord && ok && !d.IsZero() {
				l.pools[pool][tenant] = d
			}
		}
	}
	return l, nil
}

func (l *damageLog) dir(pool string) string { return filepath.Join(l.local.poolDir(pool), "damage") }

func (l *damageLog) of(key store.Key) Damage {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.pools[key.Pool][key.Tenant]
}

func (l *damageLog) count(pool string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.pools[pool])
}

// each returns a copy of the whole log.
func (l *damageLog) each() map[store.Key]Damage {
	l.mu.Lock()
	defer l.mu.Unlock()
	all := map[store.Key]Damage{}
	for pool, tenants := range l.pools {
		for tenant, d := range tenants {
			all[store.Key{Pool: pool, Tenant: tenant}] = d
		}
	}
	return all
}

func (l *damageLog) set(key store.Key, d Damage) { l.change(key, func(Damage) Damage { return d }) }

// noteLoss returns err, and records it if it says that the sink cannot give the state back.
func (l *damageLog) noteLoss(key store.Key, err error) error {
	if isLoss(err) {
		l.change(key, func(d Damage) Damage { return Damage{err.Error(), d.Snapshots} })
	}
	return err
}

// keepThoseOf forgets all but the damage of a head's snapshots, of which one may be known to be sound.
func (l *damageLog) keepThoseOf(key store.Key, head snapshot.Head, sound snapshot.ID) {
	l.change(key, func(d Damage) Damage {
		left := Damage{Snapshots: maps.Clone(d.Snapshots)}
		maps.DeleteFunc(left.Snapshots, func(id snapshot.ID, _ string) bool {
			_, kept := head.Find(id)
			return !kept || id == sound
		})
		if sound == "" && left.Snapshots[head.Current] != "" {
			left.Lost = d.Lost
		}
		return left
	})
}

func (l *damageLog) change(key store.Key, edit func(Damage) Damage) {
	l.mu.Lock()
	defer l.mu.Unlock()
	before := l.pools[key.Pool][key.Tenant]
	d := edit(before)
	if d.equal(before) {
		return
	}
	// The file only carries the damage over a restart, so a full disk fails nothing.
	file := filepath.Join(l.dir(key.Pool), escape(key.Tenant)+".json")
	if d.IsZero() {
		delete(l.pools[key.Pool], key.Tenant)
		_ = os.Remove(file)
		return
	}
	if l.pools[key.Pool] == nil {
		l.pools[key.Pool] = map[string]Damage{}
	}
	l.pools[key.Pool][key.Tenant] = d
	_ = os.MkdirAll(l.dir(key.Pool), 0o700)
	_ = writeJSON(file, d)
	if d.Lost != "" && before.Lost == "" || len(d.Snapshots) > len(before.Snapshots) {
		l.notify(watcher.Event{Type: event.Damaged, Service: key.String(), Message: "the sink has lost what no local copy has", Err: errors.New(d.String())})
	}
}
