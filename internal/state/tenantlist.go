package state

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"dormouse/config"
	"dormouse/internal/state/sink"
	"dormouse/internal/store"
	"dormouse/internal/syncx"
)

// tenantImportTimeout is how long [Manager.AwaitTenantImport] waits for the tenant lists to be read.
const tenantImportTimeout = 10 * time.Second

// tenantList is a pool's list of tenants in its sink: an empty object for each tenant
// that has begun a snapshot. A new installation learns of the tenants from it.
type tenantList struct {
	*deps
	pool   string
	sink   sink.Sink
	prefix string
	// tried is closed after the first attempt to import the list.
	tried chan struct{}

	mu sync.Mutex
	// importErr is why the last attempt to import the list failed.
	importErr error
	// imported has the tenants that the list had when it was last read. It is nil until then.
	imported map[string]bool
}

func tenantListPrefix(settings config.Sink, pool string) string {
	return poolPrefix(settings, pool) + "tenants/"
}

// entryKey returns the key of a tenant's object in the list.
func (l *tenantList) entryKey(tenant string) string { return l.prefix + escape(tenant) }

// add writes a tenant's entry to the sink.
func (l *tenantList) add(ctx context.Context, tenant string) error {
	return l.sink.Put(ctx, l.entryKey(tenant), strings.NewReader(""), 0)
}

// addIfMissing writes a tenant's entry again if it is gone from the sink, as after an expiry rule.
func (l *tenantList) addIfMissing(ctx context.Context, tenant string) error {
	_, _, err := l.sink.Load(ctx, l.entryKey(tenant))
	if errors.Is(err, sink.ErrNotFound) {
		return l.add(ctx, tenant)
	}
	return err
}

// contains asks the sink whether it has a tenant's entry, unless the list has been imported and lacked the tenant.
func (l *tenantList) contains(ctx context.Context, tenant string) (bool, error) {
	l.mu.Lock()
	absent := l.imported != nil && !l.imported[tenant]
	l.mu.Unlock()
	if absent {
		return false, nil
	}
	_, _, err := l.sink.Load(ctx, l.entryKey(tenant))
	if errors.Is(err, sink.ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}

// importWithRetries calls importTenants until it succeeds or ctx ends, however long the sink is unreachable.
func (l *tenantList) importWithRetries(ctx context.Context) {
	for failures := 0; ; failures++ {
		err := l.importTenants(ctx)
		l.mu.Lock()
		l.importErr = err
		l.mu.Unlock()
		if failures == 0 {
			close(l.tried)
		}
		if err == nil || ctx.Err() != nil {
			return
		}
		if failures == 0 {
			l.Log.Warn("cannot read a pool's sink yet; tenants without a local copy have to wait", "pool", l.pool, "error", err)
		}
		_ = syncx.Sleep(ctx, syncx.Backoff(firstRetry, maxRetry, failures)) // if ctx has ended, so does the next attempt
	}
}

// importTenants reads the list from the sink, and adds its tenants to the database.
func (l *tenantList) importTenants(ctx context.Context) error {
	var keys []store.Key
	listed := map[string]bool{}
	for object, err := range l.sink.List(ctx, l.prefix) {
		if err != nil {
			return err
		}
		if id, ok := unescape(strings.TrimPrefix(object.Key, l.prefix)); ok {
			keys = append(keys, store.Key{Pool: l.pool, Tenant: id})
			listed[id] = true
		}
	}
	l.mu.Lock()
	l.imported = listed
	l.mu.Unlock()
	added, err := l.Store.AddTenants(ctx, keys)
	if added > 0 {
		l.Log.Info("found tenants in the sink", "pool", l.pool, "count", added)
	}
	return err
}

// importError returns why importWithRetries has yet to succeed, or nil if it has not failed.
func (l *tenantList) importError() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.importErr
}

// wasImported reports whether the list had a tenant when it was last
// imported, and the tenant has not been deleted since.
func (l *tenantList) wasImported(tenant string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.imported[tenant]
}

// anyImported reports whether wasImported is true of any tenant.
func (l *tenantList) anyImported() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.imported) > 0
}

// forget removes a deleted tenant from the list in memory. It leaves the sink alone.
func (l *tenantList) forget(tenant string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.imported, tenant)
}

// AwaitTenantImport waits up to tenantImportTimeout for the first attempt to add the tenants in a pool's sink to the
// database. It returns nil if they have been added, or else why some may not be. If pool is empty, it waits for all pools.
func (m *Manager) AwaitTenantImport(ctx context.Context, pool string) (err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, tenantImportTimeout, fmt.Errorf("%w: its tenants are still being listed", sink.ErrUnavailable))
	defer cancel()
	for _, s := range m.storages.all() {
		if pool != "" && s.pool != pool {
			continue
		}
		select {
		case <-s.tenantList.tried:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		if err == nil {
			err = s.tenantList.importError()
		}
	}
	return err
}
