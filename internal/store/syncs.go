package store

import (
	"context"
	"encoding/json"
	"time"
)

// SyncState is how a tenant's state stands to its sink.
type SyncState string

// The states of a sync.
const (
	// Synced means that the last snapshot that was due is in the sink.
	Synced SyncState = "idle"
	// SyncPending is state that has yet to be looked at or uploaded.
	SyncPending SyncState = "pending"
	Syncing     SyncState = "syncing"
	SyncFailing SyncState = "error"
	// SyncConflict is state that is kept aside, since another writer has moved the head.
	SyncConflict SyncState = "conflict"
)

// SyncRecord is how a tenant's snapshots have gone.
type SyncRecord struct {
	State    SyncState
	Snapshot string
	// At is when the sink was last known to have all of the state.
	At time.Time
	// Pending counts the paths that the last attempt could not upload.
	Pending int
	// Failures are those in a row.
	Failures int
	RetryAt  time.Time
	// Errors are the latest, newest first.
	Errors []SyncError
}

// SyncError is a failed attempt.
type SyncError struct {
	At      time.Time `json:"timestamp"`
	Message string    `json:"message"`
}

// PutSyncRecord records a tenant's sync. One that has been deleted, or that another node owns, is passed over.
func (s *Store) PutSyncRecord(ctx context.Context, key Key, sync SyncRecord) error {
	errors, err := json.Marshal(sync.Errors)
	if err != nil {
		return err
	}
	return s.commit(ctx, stmt(`INSERT INTO syncs (tenant_id, pool_id, state, snapshot_id, synced_at, pending, failures, retry_at, errors)
		SELECT id, pool_id, $3, $4, $5, $6, $7, $8, $9 FROM tenants WHERE id = $1 AND pool_id = $2
			AND NOT EXISTS (SELECT 1 FROM owners WHERE name = $1 AND pool_id = $2 AND node_id NOT IN ('', $10))
		ON CONFLICT (tenant_id, pool_id) DO UPDATE SET
			state = $3, snapshot_id = $4, synced_at = $5, pending = $6, failures = $7, retry_at = $8, errors = $9`,
		key.Tenant, key.Pool, sync.State, sync.Snapshot, millis(sync.At), sync.Pending, sync.Failures, millis(sync.RetryAt), string(errors), s.node))
}

// SyncRecord returns a tenant's sync, whose State is empty if there has been none.
func (s *Store) SyncRecord(ctx context.Context, key Key) (SyncRecord, error) {
	rows, err := query(ctx, s, stmt(`SELECT state, snapshot_id, synced_at, pending, failures, retry_at, errors FROM syncs
		WHERE tenant_id = $1 AND pool_id = $2`, key.Tenant, key.Pool), func(y *SyncRecord) []any {
		return []any{&y.State, &y.Snapshot, timeIn(&y.At), &y.Pending, &y.Failures, timeIn(&y.RetryAt), (*syncErrors)(&y.Errors)}
	})
	if len(rows) == 0 {
		return SyncRecord{}, err
	}
	return rows[0], err
}

type syncErrors []SyncError

func (e *syncErrors) Scan(column any) error {
	text, _ := column.(string)
	return json.Unmarshal([]byte(text), e)
}
