package state

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"dormouse/config"
	"dormouse/internal/state/sink"
	"dormouse/internal/syncx"
)

const (
	// identityPoll is how often the identity of a replaced sink is read, to see whether the pool's own sink is back.
	identityPoll = 5 * time.Second
	// sampledTenants is how many tenants' records are read where a sample of a pool's is enough.
	sampledTenants = 100
)

// identity is an object in the sink that distinguishes a pool's sink from another at the
// same place, such as the empty directory that shows while a disk is not mounted.
type identity struct {
	ID string `json:"id"`
	// Replaces has the ids of the sinks that an operator has given up for this one.
	Replaces []string `json:"replaces,omitempty"`
}

// knownSink is what this installation remembers of a pool's sink.
type knownSink struct {
	Location string `json:"location"`
	ID       string `json:"id,omitempty"`
	// Replaced is set while the sink at the location is not the pool's own. Uploads go there, but
	// nothing is evicted, since those uploads are hidden again when the pool's own sink comes back.
	Replaced bool `json:"replaced,omitempty"`
	// HadSubstitute is set once snapshots have gone to another sink at the location. A sink
	// there that has lost its identity could then be either, and is not taken for the pool's own.
	HadSubstitute bool `json:"hadSubstitute,omitempty"`
	// IDUnwritten is set while ID has yet to be written to the pool's own
	// sink, which an earlier version filled without an identity.
	IDUnwritten bool `json:"idUnwritten,omitempty"`
}

// updatedWith returns what is known after the identity found, which may be empty, has been read at the location.
func (known knownSink) updatedWith(found identity) knownSink {
	if known.ID == "" || slices.Contains(found.Replaces, known.ID) {
		return knownSink{Location: known.Location, ID: found.ID}
	}
	known.Replaced = found.ID != known.ID
	known.IDUnwritten = known.IDUnwritten && known.Replaced
	known.HadSubstitute = known.HadSubstitute || known.Replaced && found.ID != ""
	return known
}

// sinkIntent says whether a sink is about to be written to, and so needs an identity even if it is empty.
type sinkIntent bool

const (
	forReading sinkIntent = false
	forWriting sinkIntent = true
)

func (s *poolStorage) identityKey() string { return poolPrefix(s.Sink, s.pool) + "identity" }

// loadIdentity reads the sink's identity. It returns an empty one if the object is missing or damaged.
func (s *poolStorage) loadIdentity(ctx context.Context) (id identity, version sink.Version, err error) {
	data, version, err := s.sink.Load(ctx, s.identityKey())
	if errors.Is(err, sink.ErrNotFound) || err == nil && json.Unmarshal(data, &id) != nil {
		return identity{}, version, nil
	}
	return id, version, err
}

// storeIdentity writes the sink's identity, if the object still has the expected version. It
// returns the identity that the sink has afterwards, which is another writer's if that came first.
func (s *poolStorage) storeIdentity(ctx context.Context, id identity, expected sink.Version) (identity, error) {
	data, _ := json.Marshal(id) // strings only
	_, err := s.sink.Swap(ctx, s.identityKey(), expected, data)
	if errors.Is(err, sink.ErrConflict) {
		id, _, err = s.loadIdentity(ctx)
	}
	return id, err
}

// isSinkReplaced reports whether identifySink last found another sink in the place of the pool's own.
func (s *poolStorage) isSinkReplaced() bool { return s.poolRecords.get(s.pool).Sink.Replaced }

// identifySink compares the sink's identity with the one that the pool had, and
// records whether the sink has been replaced. It writes an identity to a sink that
// lacks one, if the sink has the pool's snapshots or is about to be written to.
func (s *poolStorage) identifySink(ctx context.Context, intent sinkIntent) error {
	if err := s.identityLock.Acquire(ctx); err != nil {
		return err
	}
	defer s.identityLock.Release()
	known := s.poolRecords.get(s.pool).Sink
	if known.Location != s.location {
		known = knownSink{Location: s.location}
	}
	found, version, err := s.loadIdentity(ctx)
	if err != nil {
		return err
	}
	if found.ID == "" {
		hasSnapshots, shouldHave, err := s.sampleSink(ctx)
		if err != nil {
			return err
		}
		if known.ID == "" && (hasSnapshots || shouldHave) {
			known.ID, known.IDUnwritten = rand.Text(), true
		}
		switch {
		case hasSnapshots && (known.IDUnwritten || !known.HadSubstitute):
			found, err = s.storeIdentity(ctx, identity{ID: known.ID}, version)
		case intent == forWriting:
			found, err = s.storeIdentity(ctx, identity{ID: rand.Text()}, version)
		}
		if err != nil {
			return err
		}
	}
	s.setKnownSink(known.updatedWith(found))
	return nil
}

// sampleSink reports whether the sink has an entry in the pool's tenant list, or else objects of one of the first sampledTenants
// tenants on this disk. shouldHave is set if the list is empty, although such a tenant has been synced to this sink.
func (s *poolStorage) sampleSink(ctx context.Context) (hasSnapshots, shouldHave bool, err error) {
	for _, err := range s.sink.List(ctx, s.tenantList.prefix) {
		return err == nil, false, err
	}
	keys, err := s.Local.tenantsOf(s.pool)
	if err != nil {
		return false, false, err
	}
	// Snapshots may be left: an expiry rule deletes the tenant list and the
	// identity first, since they are the oldest objects.
	for _, key := range keys[:min(len(keys), sampledTenants)] {
		rec, err := s.Local.cacheDir(key).record()
		if err != nil || rec.Snapshot == "" || rec.SettingsKey != s.settingsKey {
			continue
		}
		shouldHave = true
		if hasSnapshots, err = s.repo(key.Tenant).HasData(ctx); hasSnapshots || err != nil {
			return hasSnapshots, true, err
		}
	}
	return false, shouldHave, nil
}

// setKnownSink stores known in the pool's record. If the sink has just been replaced,
// or has just come back, it logs that and signals identityChanged.
func (s *poolStorage) setKnownSink(known knownSink) {
	var changed bool
	s.poolRecords.edit(s.pool, func(rec *poolRecord) {
		changed = rec.Sink.Replaced != known.Replaced
		rec.Sink = known
	})
	if !changed {
		return
	}
	if known.Replaced {
		s.Log.Warn("a pool's sink is not the one that it had, so nothing is evicted; mount or restore that one, or accept this one",
			"pool", s.pool, "sink", s.Sink.String())
	} else {
		s.Log.Info("a pool has its sink again; uploading what that lacks", "pool", s.pool, "sink", s.Sink.String())
	}
	select {
	case s.identityChanged <- struct{}{}:
	default: // the last signal has yet to be received
	}
}

// watchIdentity identifies a pool's sink, with retries, and then repeatedly while it is replaced, until ctx ends. Whenever the sink
// is replaced or comes back, it syncs every tenant with it, except with a replaced directory, which may be an empty mount point.
func (m *Manager) watchIdentity(ctx context.Context, s *poolStorage) {
	for failures := 0; ctx.Err() == nil; {
		var again <-chan time.Time
		if err := s.identifySink(ctx, forReading); err != nil {
			again = time.After(syncx.Backoff(firstRetry, maxRetry, failures))
			failures++
		} else if s.isSinkReplaced() {
			again, failures = time.After(identityPoll), 0
		}
		select {
		case <-again:
		case <-s.identityChanged:
			// An empty mount point is on the machine's own disk, which copies of the whole cache could fill.
			mayBeMountPoint := s.isSinkReplaced() && s.Sink.Type == config.DirSink
			if !mayBeMountPoint {
				m.resyncPool(ctx, s)
			}
		case <-ctx.Done():
		}
	}
}

// resyncPool imports the tenant list of a sink that has taken another's place, and syncs each of the pool's tenants
// on this disk in turn, which uploads what that sink lacks. It skips those that a peer has synced last.
func (m *Manager) resyncPool(ctx context.Context, s *poolStorage) {
	importErr := s.tenantList.importTenants(ctx)
	keys, listErr := m.Local.tenantsOf(s.pool)
	if err := errors.Join(importErr, listErr); err != nil && ctx.Err() == nil {
		m.Log.Warn("cannot compare all tenants with their sink; each is compared at its next sync", "pool", s.pool, "error", err)
	}
	for _, key := range keys {
		if ctx.Err() == nil && !m.lastSyncedByPeer(key) {
			_, _ = m.Sync(ctx, key, OnRepair) // a failure is reported, and tried again
		}
	}
}

// AcceptSink makes the sink that has replaced a pool's own the pool's sink from now on, and records that in the
// sink's identity. If the sink has not been replaced, it only gives it an identity if it lacks one.
func (m *Manager) AcceptSink(ctx context.Context, pool string) error {
	s := m.storages.get(pool)
	if s == nil {
		return errNoWorkload
	}
	if err := s.identifySink(ctx, forWriting); err != nil {
		return err
	}
	known := m.poolRecords.get(pool).Sink
	if !known.Replaced {
		return nil
	}
	// The decision is written to the sink, so that every node of a cluster learns of it.
	found, version, err := s.loadIdentity(ctx)
	if err != nil {
		return err
	}
	found.Replaces = append(found.Replaces, known.ID)
	if _, err := s.storeIdentity(ctx, found, version); err != nil {
		return err
	}
	return s.identifySink(ctx, forWriting)
}
