package api

import (
	"fmt"
	"maps"
	"net/http"
	"slices"

	"dormouse/internal/state/snapshot"
)

// Verified is the result of reading a tenant's snapshots back from the sink.
type Verified struct {
	TenantID string `json:"tenantId"`
	PoolID   string `json:"poolId"`
	// Sound is set if every snapshot can be restored now, and none is missing.
	Sound     bool  `json:"sound"`
	Snapshots int   `json:"snapshots"`
	ReadBytes int64 `json:"readBytes"`
	// Repaired describes the damage that was repaired from the local copy.
	Repaired string `json:"mended,omitempty"`
	// Lost is why the tenant cannot be claimed.
	Lost    string            `json:"lost,omitempty"`
	Damaged []DamagedSnapshot `json:"damaged"`
}

// DamagedSnapshot is a snapshot that can be neither restored nor repaired.
type DamagedSnapshot struct {
	SnapshotID snapshot.ID `json:"snapshotId"`
	Error      string      `json:"error"`
}

// verify reads a tenant's snapshots back from the sink, repairs what it can, and reports the damage that remains.
func (a *Admin) verify(r *http.Request, req Request) (Verified, error) {
	key, err := a.Tenants.Find(r.Context(), r.PathValue("id"), req.PoolID)
	if err != nil {
		return Verified{}, err
	}
	found, err := a.State.Verify(r.Context(), key)
	if err != nil {
		return Verified{}, asInternal(fmt.Errorf("verify %q: %w", key.Tenant, err))
	}
	verified := Verified{
		TenantID: key.Tenant, PoolID: key.Pool, Sound: found.Damage.IsZero(), Snapshots: found.Snapshots, ReadBytes: found.Bytes,
		Repaired: found.Repaired, Lost: found.Damage.Lost, Damaged: []DamagedSnapshot{},
	}
	for _, id := range slices.Backward(slices.Sorted(maps.Keys(found.Damage.Snapshots))) {
		verified.Damaged = append(verified.Damaged, DamagedSnapshot{id, found.Damage.Snapshots[id]})
	}
	return verified, nil
}

// acceptSink makes a pool use the sink that has taken the place of its earlier sink, and returns the pool's state.
func (a *Admin) acceptSink(r *http.Request) (Pool, error) {
	pool, err := a.getPool(r)
	if err != nil {
		return pool, err
	}
	if err := a.State.AcceptSink(r.Context(), pool.ID); err != nil {
		return pool, asInternal(err)
	}
	return a.getPool(r)
}
