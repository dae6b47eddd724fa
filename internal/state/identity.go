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
	"dormouse/internal/store"
)

const (
	// identityPoll is how often a sink that has been replaced is asked whether the old one is back.
	identityPoll = 5 * time.Second
	// sampledHomes is how many tenants are looked at to tell an empty sink from one that has lost its identity.
	sampledHomes = 100
)

// identity is the object by which a pool's sink is told from another at the same
// place, such as the empty directory that shows while a disk is not mounted.
type identity struct {
	ID string `json:"id"`
	// Replaces are the sinks that an operator has given up for this one.
	Replaces []string `json:"replaces,omitempty"`
}

// knownSink is what this installation remembers of a pool's sink.
type knownSink struct {
	Location string `json:"location"`
	ID       string `json:"id,omitempty"`
	// Replaced is set while the sink at the location is another. Uploads go there,
	// but nothing is evicted, since it is hidden again when the first comes back.
	Replaced bool `json:"replaced,omitempty"`
	// HadSubstitute is set once snapshots have gone to another sink at the location. A sink
	// there that has lost its identity could then be either, and is not taken for the pool's own.
	HadSubstitute bool `json:"hadSubstitute,omitempty"`
	// IDUnwritten is set while the pool's own sink, which is older than identities, has yet to be given ID.
	IDUnwritten bool `json:"idUnwritten,omitempty"`
}

// after returns what is known once the sink at the location has shown this identity, which may be empty.
func (known knownSink) after(found identity) knownSink {
	if known.ID == "" || slices.Contains(found.Replaces, known.ID) {
		return knownSink{Location: known.Location, ID: found.ID}
	}
	known.Replaced = found.ID != known.ID
	known.IDUnwritten = known.IDUnwritten && known.Replaced
	known.HadSubstitute = known.HadSubstitute || known.Replaced && found.ID != ""
	return known
}

// accessMode says whether an empty sink is about to be written to, and so needs an identity.
type accessMode bool

const (
	forReading accessMode = false
	forWriting accessMode = true
)

func (v *vault) identityKey() string { return v.poolPrefix() + "identity" }

// loadIdentity takes a damaged identity for a missing one.
func (v *vault) loadIdentity(ctx context.Context) (id identity, version sink.Version, err error) {
	data, version, err := v.sink.Load(ctx, v.identityKey())
	if errors.Is(err, sink.ErrNotFound) || err == nil && json.Unmarshal(data, &id) != nil {
		return identity{}, version, nil
	}
	return id, version, err
}

// storeIdentity returns the identity that the sink has afterwards, which is another's if that came first.
func (v *vault) storeIdentity(ctx context.Context, id identity, expected sink.Version) (identity, error) {
	data, _ := json.Marshal(id) // strings only
	_, err := v.sink.Swap(ctx, v.identityKey(), expected, data)
	if errors.Is(err, sink.ErrConflict) {
		id, _, err = v.loadIdentity(ctx)
	}
	return id, err
}

// identify compares the sink with the one that the pool had, and records the outcome.
func (k *Manager) identify(ctx context.Context, v *vault, mode accessMode) error {
	if err := v.identifying.Acquire(ctx); err != nil {
		return err
	}
	defer v.identifying.Release()
	known := k.pools.get(v.pool).Sink
	if known.Location != v.location {
		known = knownSink{Location: v.location}
	}
	found, version, err := v.loadIdentity(ctx)
	if err != nil {
		return err
	}
	if found.ID == "" {
		hasSnapshots, shouldHave, err := k.sampleSink(ctx, v)
		if err != nil {
			return err
		}
		if known.ID == "" && (hasSnapshots || shouldHave) {
			known.ID, known.IDUnwritten = rand.Text(), true
		}
		switch {
		case hasSnapshots && (known.IDUnwritten || !known.HadSubstitute):
			found, err = v.storeIdentity(ctx, identity{ID: known.ID}, version)
		case mode == forWriting:
			found, err = v.storeIdentity(ctx, identity{ID: rand.Text()}, version)
		}
		if err != nil {
			return err
		}
	}
	k.setKnownSink(v, known.after(found))
	return nil
}

// sampleSink reports whether a sink has any of the pool's snapshots, and whether the records here say that it should.
func (k *Manager) sampleSink(ctx context.Context, v *vault) (hasSnapshots, shouldHave bool, err error) {
	for _, err := range v.sink.List(ctx, v.rosterPrefix()) {
		return err == nil, false, err
	}
	keys, err := k.Local.tenantsOf(v.pool)
	if err != nil {
		return false, false, err
	}
	// An expiry rule takes the roster and the identity first, since they are the oldest.
	for _, key := range keys[:min(len(keys), sampledHomes)] {
		rec, err := k.Local.home(key).record()
		if err != nil || rec.Snapshot == "" || rec.Terms != v.terms {
			continue
		}
		shouldHave = true
		if hasSnapshots, err = v.repo(key.Tenant).HasData(ctx); hasSnapshots || err != nil {
			return hasSnapshots, true, err
		}
	}
	return false, shouldHave, nil
}

func (k *Manager) setKnownSink(v *vault, known knownSink) {
	var changed bool
	k.pools.edit(v.pool, func(rec *poolRecord) {
		changed = rec.Sink.Replaced != known.Replaced
		rec.Sink = known
	})
	if !changed {
		return
	}
	if known.Replaced {
		k.Log.Warn("a pool's sink is not the one that it had, so nothing is evicted; mount or restore that one, or accept this one",
			"pool", v.pool, "sink", v.Sink.String())
	} else {
		k.Log.Info("a pool has its sink again; uploading what that lacks", "pool", v.pool, "sink", v.Sink.String())
	}
	select {
	case v.identityChanged <- struct{}{}:
	default: // it has yet to see the last change
	}
}

// followIdentity identifies a sink at the start, and again and again while it has
// been replaced. When that changes, it has every tenant compared with the sink.
func (k *Manager) followIdentity(ctx context.Context, v *vault) {
	for failures := 0; ctx.Err() == nil; {
		err := k.identify(ctx, v, forReading)
		var again <-chan time.Time
		if err != nil {
			again = time.After(backoff(failures))
			failures++
		} else if k.pools.get(v.pool).Sink.Replaced {
			again, failures = time.After(identityPoll), 0
		}
		select {
		case <-again:
		case <-v.identityChanged:
			// An empty mount point is on the machine's own disk, which copies of the whole cache could fill.
			mountPoint := k.pools.get(v.pool).Sink.Replaced && v.Sink.Type == config.DirSink
			if !mountPoint {
				k.catchUp(ctx, v)
			}
		case <-ctx.Done():
		}
	}
}

// catchUp finds the tenants of a sink that has taken another's place, and uploads what it lacks.
func (k *Manager) catchUp(ctx context.Context, v *vault) {
	err := k.readRoster(ctx, v)
	keys, listErr := k.Local.tenantsOf(v.pool)
	if err := errors.Join(err, listErr); err != nil && ctx.Err() == nil {
		k.Log.Warn("cannot compare all tenants with their sink; each is compared at its next sync", "pool", v.pool, "error", err)
	}
	for _, key := range keys {
		if ctx.Err() == nil && !k.isAnotherNodes(key) {
			_, _ = k.Sync(ctx, key, OnRepair) // a failure is reported, and tried again
		}
	}
}

// AcceptSink gives up the sink that a pool had for the one that is in its place now.
func (k *Manager) AcceptSink(ctx context.Context, pool string) error {
	v, err := k.vaultOf(store.Key{Pool: pool})
	if err != nil {
		return err
	}
	if err := k.identify(ctx, v, forWriting); err != nil {
		return err
	}
	known := k.pools.get(pool).Sink
	if !known.Replaced {
		return nil
	}
	// In the sink, so that every node of a cluster learns of it.
	found, version, err := v.loadIdentity(ctx)
	if err != nil {
		return err
	}
	found.Replaces = append(found.Replaces, known.ID)
	if _, err := v.storeIdentity(ctx, found, version); err != nil {
		return err
	}
	return k.identify(ctx, v, forWriting)
}
