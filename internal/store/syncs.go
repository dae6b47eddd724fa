package store

import (
	"context"
	"encoding/json"
	"time"
)

// SyncState says whether the sink has a tenant's latest files.
type SyncState string

// The states of a sync.
const (
	// Synced means that the last snapshot that was due is in the sink.
	Synced SyncState = "idle"
	// SyncPending means that the files have yet to be scanned or uploaded.
	SyncPending SyncState = "pending"
	Syncing     SyncState = "syncing"
	SyncFailing SyncState = "error"
	// SyncConflict means that another writer has moved the head, so the files were
	// saved aside: in a snapshot that is not the current one.
	SyncConflict SyncState = "conflict"
)

// SyncRecord is the outcome of the latest attempts to snapshot a tenant's files.
type SyncRecord struct {
	State    SyncState
	Snapshot string
	// At is when the sink was last known to have all of the state.
	At time.Time
	// Pending counts the paths that the last attempt could not upload.
	Pending int
	// Failures counts the attempts that have failed in a row.
	Failures int
	RetryAt  time.Time
	// Errors are the latest failures, newest first.
	Errors []SyncError
}

// SyncError is a failed attempt at a snapshot.
type SyncError struct {
	At      time.Time `json:"timestamp"`
	Message string    `json:"message"`
}

// PutSyncRecord writes a tenant's sync record. It does nothing if the tenant has
// been deleted, or if another node owns it.
func (s *Store) PutSyncRecord(ctx context.Context, key Key, sync SyncRecord) error {
	errorsJSON, err := json.Marshal(sync.Errors)
	if err != nil {
		return err
	}
	return s.db.commit(ctx, stmt(`INSERT INTO syncs (tenant_id, pool_id, state, snapshot_id, synced_at, pending, failures, retry_at, errors)
		SELECT id, pool_id, $3, $4, $5, $6, $7, $8, $9 FROM tenants WHERE id = $1 AND pool_id = $2
			AND NOT EXISTS (SELECT 1 FROM owners WHERE name = $1 AND pool_id = $2 AND node_id NOT IN ('', $10))
		ON CONFLICT (tenant_id, pool_id) DO UPDATE SET
			state = $3, snapshot_id = $4, synced_at = $5, pending = $6, failures = $7, retry_at = $8, errors = $9`,
		key.Tenant, key.Pool, sync.State, sync.Snapshot, millis(sync.At), sync.Pending, sync.Failures, millis(sync.RetryAt), string(errorsJSON), s.node))
}

// SyncRecord returns a tenant's sync record, or the zero value if it has none.
func (s *Store) SyncRecord(ctx context.Context, key Key) (SyncRecord, error) {
	return queryOne(ctx, s.db, stmt(`SELECT state, snapshot_id, synced_at, pending, failures, retry_at, errors FROM syncs
		WHERE tenant_id = $1 AND pool_id = $2`, key.Tenant, key.Pool), func(r *SyncRecord) []any {
		return []any{&r.State, &r.Snapshot, scanTime(&r.At), &r.Pending, &r.Failures, scanTime(&r.RetryAt), (*syncErrors)(&r.Errors)}
	})
}

// syncErrors is an [sql.Scanner] for a column that contains a JSON list of errors.
type syncErrors []SyncError

func (e *syncErrors) Scan(column any) error {
	text, _ := column.(string)
	return json.Unmarshal([]byte(text), e)
}
