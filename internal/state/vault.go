package state

import (
	"context"
	"fmt"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"dormouse/config"
	"dormouse/internal/ctxsync"
	"dormouse/internal/state/sink"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

const (
	// ourFolder holds all that dormouse writes to a sink. No tenant's id begins with a dot.
	ourFolder = ".dormouse/"
	// maxTransfers bounds the uploads of one pool that run at once, and its downloads.
	maxTransfers = 4
	// glanceTimeout is how long the sink gets where we can do without its answer.
	glanceTimeout = 2 * time.Second
)

// vault is where and how one pool's state is kept. A changed workload gets a new one.
type vault struct {
	config.Sync
	pool string
	// terms names what has to be in the sink. State that was synced on other terms is not synced.
	terms string
	*connection
}

// connection is the part of a vault that lasts as long as its sink.
type connection struct {
	sink               sink.Sink
	uploads, downloads ctxsync.Turn
	roster             roster
	// awayUntil spares a run of evictions the wait for a sink that has just failed. The keeper's lock guards it.
	awayUntil time.Time
}

// SetWorkloads says how each pool's state is kept. A pool that is left out
// keeps its last settings, since its tenants have yet to be sent home.
func (k *Keeper) SetWorkloads(workloads []*config.Workload) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, w := range workloads {
		v, old := &vault{Sync: w.Sync, pool: w.ID}, k.vaults[w.ID]
		if len(v.Mappings) == 0 {
			v.Mappings = []config.Mapping{{Path: ".", Direction: config.Bidirectional}}
		}
		v.terms = fmt.Sprintln(v.Sink, v.Mappings) // before the default has a path: the data directory may move
		if v.Sink.Type == "" {
			v.Sink.Type, v.Sink.Path = config.DirSink, filepath.Join(k.Local.Dir, "sink")
		}
		if k.vaults[w.ID] = v; old != nil && old.Sink == v.Sink {
			v.connection = old.connection
		} else {
			k.connect(v, old)
		}
		if old == nil || old.terms != v.terms || old.OnRelease != v.OnRelease {
			k.afterCensus(func() { k.survey(v) })
		}
	}
	for _, t := range k.tenants {
		k.arm(t)
	}
	// No sooner: without a vault, what was synced on other terms passes for synced.
	if !k.evicting {
		k.evicting = true
		k.afterCensus(func() { k.Cache.Run(k.ctx) })
	}
}

func (k *Keeper) connect(v, old *vault) {
	if old != nil {
		old.roster.abandon()
	}
	v.connection = &connection{sink: k.OpenSink(v.Sink), uploads: make(ctxsync.Turn, maxTransfers), downloads: make(ctxsync.Turn, maxTransfers)}
	ctx, cancel := context.WithCancel(k.ctx)
	v.roster = roster{abandon: cancel, tried: make(chan struct{})}
	k.afterCensus(func() { k.discover(ctx, v) })
}

func (k *Keeper) vaultOf(key store.Key) (*vault, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if v := k.vaults[key.Pool]; v != nil {
		return v, nil
	}
	return nil, errNoWorkload
}

// prefix is where a tenant's plain files are, beside our folder.
func (v *vault) prefix(tenant string) string {
	return strings.Replace(v.Sink.Prefix, config.TenantVariable, tenant, 1)
}

func (v *vault) repo(tenant string) snapshot.Repo {
	return snapshot.Repo{Sink: v.sink, Prefix: v.prefix(tenant) + ourFolder + v.pool + "/", Pool: v.pool, Tenant: tenant}
}

// keeps reports whether a path belongs in snapshots.
func (v *vault) keeps(name string, isDir bool) bool {
	return (isDir || !isDraft(path.Base(name))) && slices.ContainsFunc(v.Mappings, func(m config.Mapping) bool {
		return m.Direction != config.Download && m.Matches(name, isDir)
	})
}
