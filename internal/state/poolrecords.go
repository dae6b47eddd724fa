package state

import (
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"sync"
	"time"

	"dormouse/config"
)

// renameWindow is how long before a workload's file is removed a copy of it may
// have been made, for the two to count as one rename.
const renameWindow = 24 * time.Hour

// poolsDir returns the directory that has a subdirectory for each pool.
func (l Local) poolsDir() string { return filepath.Join(l.Dir, "pools") }

// poolDir returns the directory of a pool's record and of its tenants' damage files.
func (l Local) poolDir(pool string) string { return filepath.Join(l.poolsDir(), escape(pool)) }

// poolFile returns the path of a pool's record.
func (l Local) poolFile(pool string) string { return filepath.Join(l.poolDir(pool), "pool.json") }

// poolRecord is what is remembered of a pool, even when its workload is gone.
type poolRecord struct {
	// Since is when the workload was first loaded. It is zero for a pool that is older than its record.
	Since time.Time `json:"since,omitzero"`
	// Until is when the workload was found gone.
	Until time.Time `json:"until,omitzero"`
	// Settings are the workload's last settings, without the sink's access keys. HasKeys says whether it had any.
	Settings *config.Sync `json:"settings,omitempty"`
	HasKeys  bool         `json:"hasKeys,omitempty"`
	Sink     knownSink    `json:"sink,omitzero"`
	Pass     passProgress `json:"verification,omitzero"`
}

// isRetired reports whether the pool's workload is gone.
func (r poolRecord) isRetired() bool { return !r.Until.IsZero() }

// mayBeRenameOf reports whether this pool may be the retired pool old under a new name: its workload appeared
// after that of old, and no earlier than renameWindow before that was removed.
func (r poolRecord) mayBeRenameOf(old poolRecord) bool {
	return old.isRetired() && r.Since.After(old.Since) && r.Since.After(old.Until.Add(-renameWindow))
}

// poolRecords keeps the record of each pool, in memory and in one file for each pool.
type poolRecords struct {
	syncMap[string, poolRecord]
	local Local
	log   *slog.Logger
	// editing is held by edit, through which every change goes.
	editing sync.Mutex
}

// readPoolRecords loads the records from disk. A pool that has tenants here but no record gets an empty one.
func readPoolRecords(local Local, log *slog.Logger) (*poolRecords, error) {
	p := &poolRecords{local: local, log: log}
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
				rec.Settings = withoutAccessKeys(*rec.Settings) // the JSON has a placeholder for each key
			}
			p.set(pool, rec)
		}
	}
	return p, nil
}

func withoutAccessKeys(settings config.Sync) *config.Sync {
	settings.Sink.AccessKeyID, settings.Sink.SecretAccessKey = "", ""
	return &settings
}

// edit applies change to a pool's record, and writes the record if it differs. If the write fails, that is logged,
// and the change lasts only until the next start.
func (p *poolRecords) edit(pool string, change func(*poolRecord)) {
	p.editing.Lock()
	defer p.editing.Unlock()
	before := p.get(pool)
	rec := before
	change(&rec)
	if reflect.DeepEqual(rec, before) {
		return
	}
	p.set(pool, rec)
	err := os.MkdirAll(p.local.poolDir(pool), 0o700)
	if err == nil {
		err = writeJSON(p.local.poolFile(pool), rec)
	}
	if err != nil {
		p.log.Warn("cannot write a pool's record, so a restart may not notice a change of its sink", "pool", pool, "error", err)
	}
}

// update records the settings of the pools that have a workload, and marks all others as retired. It returns the
// settings of the retired pools that may still have tenants, as far as those can be found.
func (p *poolRecords) update(workloads []*config.Workload) (retired map[string]config.Sync) {
	now, absent := time.Now(), p.all()
	for _, w := range workloads {
		_, known := absent[w.ID]
		delete(absent, w.ID)
		p.edit(w.ID, func(rec *poolRecord) {
			if !known || rec.isRetired() {
				rec.Since, rec.Until = now, time.Time{}
			}
			rec.Settings, rec.HasKeys = withoutAccessKeys(w.Sync), w.Sync.Sink.AccessKeyID != ""
		})
	}
	retired = map[string]config.Sync{}
	for pool, rec := range absent {
		if !rec.isRetired() {
			p.edit(pool, func(rec *poolRecord) { rec.Until = now })
		}
		mayHaveTenants := rec.Sink.ID != "" || p.local.hasTenants(pool)
		if settings, ok := p.lastSettings(pool, workloads); ok && mayHaveTenants {
			retired[pool] = settings
		}
	}
	return retired
}

// lastSettings returns the settings that a retired pool had, and whether they are complete. Access keys are not
// kept on disk, so it takes them from a workload with the same bucket, such as the renamed one.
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

// guessSettings is lastSettings for a pool that was retired before records were kept. Among the default settings
// and those of workloads, it looks for the ones under which one of the pool's tenants was last synced.
func (p *poolRecords) guessSettings(pool string, workloads []*config.Workload) (config.Sync, bool) {
	candidates := []config.Sync{config.DefaultSync()}
	for _, w := range workloads {
		candidates = append(candidates, w.Sync)
	}
	keys, _ := p.local.tenantsOf(pool) // if that fails, there is nothing to go by
	for _, key := range keys[:min(len(keys), sampledTenants)] {
		rec, _ := p.local.cacheDir(key).record() // likewise
		i := slices.IndexFunc(candidates, func(settings config.Sync) bool { return settingsKeyOf(settings) == rec.SettingsKey })
		if i >= 0 {
			return candidates[i], true
		}
	}
	return config.Sync{}, false
}
