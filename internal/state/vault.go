package state

import (
	"context"
	"fmt"
	"strings"
	"time"

	"dormouse/config"
	"dormouse/internal/state/sink"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
	"dormouse/internal/syncx"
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
	// location tells the sink from those that the pool had before.
	location string
	matches  *mappingMatches
	plain    plainScope
	// runsProcesses is set if the apps run as our own user.
	runsProcesses bool
	*connection
}

// connection is the part of a vault that lasts as long as its sink.
type connection struct {
	sink               sink.Sink
	uploads, downloads syncx.Semaphore
	roster             roster
	// identifying is held while the sink's identity is read or written.
	identifying syncx.Semaphore
	// identityChanged wakes [Manager.followIdentity].
	identityChanged chan struct{}
	// awayUntil spares a run of evictions the wait for a sink that has just failed. The keeper's lock guards it.
	awayUntil time.Time
}

// SetWorkloads says how each pool's state is kept. A pool that is left out
// keeps its last settings, also across a restart, since its tenants have yet to
// be sent home, exported or deleted.
func (k *Manager) SetWorkloads(workloads []*config.Workload) {
	retired := k.pools.update(workloads)
	scopes := plainScopes(workloads, locate(k.ctx, k.Local.sinksOf(workloads)))
	k.mu.Lock()
	defer k.mu.Unlock()
	for i, w := range workloads {
		k.setVaultLocked(&vault{Sync: w.Sync, pool: w.ID, plain: scopes[i], runsProcesses: w.Container.Provider == config.ProcessProvider})
	}
	for pool, settings := range retired {
		if k.vaults[pool] == nil {
			k.setVaultLocked(&vault{Sync: settings, pool: pool})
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

// setVaultLocked completes a vault that has a workload's settings, and puts it in force.
func (k *Manager) setVaultLocked(v *vault) {
	old := k.vaults[v.pool]
	v.Sync, v.terms = withDefaultMapping(v.Sync), termsOf(v.Sync)
	v.location = v.Sink.String() // before the default has a path: the data directory may move
	v.Sink = k.Local.withDefaultSink(v.Sink)
	v.matches = newMappingMatches(v.pool, k.Log)
	if old != nil && old.terms == v.terms {
		v.matches = old.matches
	}
	k.vaults[v.pool] = v
	if old != nil && old.Sink == v.Sink {
		v.connection = old.connection
	} else {
		k.connect(v, old)
	}
	if old == nil || old.terms != v.terms || old.OnRelease != v.OnRelease {
		k.afterCensus(func() { k.survey(v) })
	}
}

func withDefaultMapping(settings config.Sync) config.Sync {
	if len(settings.Mappings) == 0 {
		settings.Mappings = []config.Mapping{{Path: ".", Direction: config.Bidirectional}}
	}
	return settings
}

func termsOf(settings config.Sync) string {
	return fmt.Sprintln(settings.Sink, withDefaultMapping(settings).Mappings)
}

func (k *Manager) connect(v, old *vault) {
	if old != nil {
		old.roster.abandon()
	}
	v.connection = &connection{
		sink: k.OpenSink(v.Sink), uploads: syncx.NewSemaphore(maxTransfers), downloads: syncx.NewSemaphore(maxTransfers),
		identifying: syncx.NewSemaphore(1), identityChanged: make(chan struct{}, 1),
	}
	ctx, cancel := context.WithCancel(k.ctx)
	v.roster = roster{abandon: cancel, tried: make(chan struct{})}
	k.afterCensus(func() { k.discover(ctx, v) })
	k.afterCensus(func() { k.followIdentity(ctx, v) })
	k.afterCensus(func() { k.keepVerifying(ctx, v.pool) })
}

func (k *Manager) vaultOf(key store.Key) (*vault, error) {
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
