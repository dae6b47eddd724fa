package state

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"sync"
	"time"

	"dormouse/config"
	"dormouse/internal/store"
)

// renameWindow is how long before a workload's file is removed a copy of it may
// have been made, for the two to count as one rename.
const renameWindow = 24 * time.Hour

func (l Local) poolsDir() string { return filepath.Join(l.Dir, "pools") }

func (l Local) poolDir(pool string) string { return filepath.Join(l.poolsDir(), escape(pool)) }

func (l Local) poolFile(pool string) string { return filepath.Join(l.poolDir(pool), "pool.json") }

// poolRecord is what is remembered of a pool, even when its workload is gone.
type poolRecord struct {
	// Since is when the workload was first loaded. It is zero for a pool that is older than its record.
	Since time.Time `json:"since,omitzero"`
	// Until is when the workload was found gone.
	Until time.Time `json:"until,omitzero"`
	// Settings are the workload's last, without the sink's keys. HasKeys says whether it had any.
	Settings *config.Sync `json:"settings,omitempty"`
	HasKeys  bool         `json:"hasKeys,omitempty"`
	Sink     knownSink    `json:"sink,omitzero"`
	Pass     passProgress `json:"verification,omitzero"`
}

// retired reports whether the pool has no workload.
func (r poolRecord) retired() bool { return !r.Until.IsZero() }

// mayBeRenameOf reports whether the pool's workload came as that of a retired pool went, or later.
func (r poolRecord) mayBeRenameOf(old poolRecord) bool {
	return old.retired() && r.Since.After(old.Since) && r.Since.After(old.Until.Add(-renameWindow))
}

// poolRecords keeps the record of each pool, in memory and in a file for each.
type poolRecords struct {
	local Local
	log   *slog.Logger

	// writing is held for a whole edit, and mu only to read or replace a record.
	writing, mu sync.Mutex
	records     map[string]poolRecord
}

// readPoolRecords makes an empty record for a pool that has tenants here, but none yet.
func readPoolRecords(local Local, log *slog.Logger) (*poolRecords, error) {
	p := &poolRecords{local: local, log: log, records: map[string]poolRecord{}}
	for _, dir := range []string{local.tenantsDir(), local.poolsDir()} {
		pools, err := idsIn(dir)
		if err != nil {
			return nil, err
		}
		for _, pool := range pools {
			rec, err := readJSON[poolRecord](local.poolFile(pool))
			if err != nil {
				return nil, err
			}
			if rec.Settings != nil {
				rec.Settings = withoutKeys(*rec.Settings) // JSON has a placeholder for each
			}
			p.records[pool] = rec
		}
	}
	return p, nil
}

func withoutKeys(settings config.Sync) *config.Sync {
	settings.Sink.AccessKeyID, settings.Sink.SecretAccessKey = "", ""
	return &settings
}

func (p *poolRecords) get(pool string) poolRecord {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.records[pool]
}

func (p *poolRecords) all() map[string]poolRecord {
	p.mu.Lock()
	defer p.mu.Unlock()
	return maps.Clone(p.records)
}

// edit changes a record. If its file cannot be written, the change lasts until the next start.
func (p *poolRecords) edit(pool string, change func(*poolRecord)) {
	p.writing.Lock()
	defer p.writing.Unlock()
	before := p.get(pool)
	rec := before
	change(&rec)
	if reflect.DeepEqual(rec, before) {
		return
	}
	p.mu.Lock()
	p.records[pool] = rec
	p.mu.Unlock()
	err := os.MkdirAll(p.local.poolDir(pool), 0o700)
	if err == nil {
		err = writeJSON(p.local.poolFile(pool), rec)
	}
	if err != nil {
		p.log.Warn("cannot write a pool's record, so a restart may not notice a change of its sink", "pool", pool, "error", err)
	}
}

// update records which pools have a workload. It returns the settings of those
// that may have tenants but have no workload, as far as they can be told.
func (p *poolRecords) update(workloads []*config.Workload) (retired map[string]config.Sync) {
	now, absent := time.Now(), p.all()
	for _, w := range workloads {
		_, known := absent[w.ID]
		delete(absent, w.ID)
		p.edit(w.ID, func(rec *poolRecord) {
			if !known || rec.retired() {
				rec.Since, rec.Until = now, time.Time{}
			}
			rec.Settings, rec.HasKeys = withoutKeys(w.Sync), w.Sync.Sink.AccessKeyID != ""
		})
	}
	retired = map[string]config.Sync{}
	for pool, rec := range absent {
		if !rec.retired() {
			p.edit(pool, func(rec *poolRecord) { rec.Until = now })
		}
		mayHaveTenants := rec.Sink.ID != "" || p.local.hasTenants(pool)
		if settings, ok := p.lastSettings(pool, workloads); ok && mayHaveTenants {
			retired[pool] = settings
		}
	}
	return retired
}

// lastSettings returns those of a retired pool. Keys are not kept on disk, so it
// takes them from a workload with the same bucket, as the renamed one has.
func (p *poolRecords) lastSettings(pool string, workloads []*config.Workload) (config.Sync, bool) {
	rec := p.get(pool)
	if rec.Settings == nil {
		return p.guessSettings(pool, workloads)
	}
	settings := *rec.Settings
	if !rec.HasKeys {
		return settings, true
	}
	for _, w := range workloads {
		if other := w.Sync.Sink; other.Endpoint == settings.Sink.Endpoint && other.Bucket == settings.Sink.Bucket {
			settings.Sink.AccessKeyID, settings.Sink.SecretAccessKey = other.AccessKeyID, other.SecretAccessKey
			return settings, true
		}
	}
	return settings, false
}

// guessSettings is for a pool that was retired before records were kept. It
// looks for settings on whose terms one of its tenants was last synced.
func (p *poolRecords) guessSettings(pool string, workloads []*config.Workload) (config.Sync, bool) {
	candidates := []config.Sync{config.DefaultSync()}
	for _, w := range workloads {
		candidates = append(candidates, w.Sync)
	}
	keys, _ := p.local.tenantsOf(pool) // then there is nothing to go by
	for _, key := range keys[:min(len(keys), sampledHomes)] {
		rec, _ := p.local.home(key).record() // likewise
		i := slices.IndexFunc(candidates, func(settings config.Sync) bool { return termsOf(settings) == rec.Terms })
		if i >= 0 {
			return candidates[i], true
		}
	}
	return config.Sync{}, false
}

// hasTenants reports whether any tenant of a pool has a home.
func (l Local) hasTenants(pool string) bool {
	dir, err := os.Open(filepath.Join(l.tenantsDir(), escape(pool)))
	if err != nil {
		return false
	}
	defer dir.Close()
	first, _ := dir.Readdirnames(1) // the error of an empty directory
	return len(first) > 0
}

// checkNotInRetiredPool fails for a tenant that is new to its pool, if it is known
// to a retired pool of which this one may be a rename.
func (k *Manager) checkNotInRetiredPool(ctx context.Context, key store.Key) error {
	records := k.pools.all()
	for _, pool := range slices.Sorted(maps.Keys(records)) {
		if !records[key.Pool].mayBeRenameOf(records[pool]) {
			continue
		}
		known, err := k.isKnown(ctx, store.Key{Pool: pool, Tenant: key.Tenant})
		if err != nil {
			return err
		}
		if known {
			return fmt.Errorf("%w, %s; %s, or else %s", ErrOtherPool, pool, retiredPoolAdvice(pool), startEmptyAdvice)
		}
	}
	return nil
}

func retiredPoolAdvice(pool string) string {
	return fmt.Sprintf(`if its workload's file was renamed, add "id: %s" to it; otherwise export or delete its tenants, with --pool %s`, pool, pool)
}
