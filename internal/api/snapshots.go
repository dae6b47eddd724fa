package api

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"time"

	"dormouse/internal/state"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

const (
	archiveType = "application/x-tar"
	// sizeHeader gives the approximate size of an export, and snapshotHeader the ID of its snapshot.
	sizeHeader     = "Dormouse-Size"
	snapshotHeader = "Dormouse-Snapshot"
	// errorTrailer says why an export broke off, to a client that has asked for trailers.
	errorTrailer = "Dormouse-Error"
)

// SyncStatus says whether the sink has a tenant's latest files.
type SyncStatus struct {
	State       store.SyncState `json:"state"`
	SnapshotID  string          `json:"snapshotId,omitempty"`
	LastSyncAt  time.Time       `json:"lastSyncAt,omitzero"`
	FoundInSink bool            `json:"foundInSink,omitempty"`
	// PendingCount is the number of paths that the last attempt could not upload.
	PendingCount int               `json:"pendingCount"`
	RetryAt      time.Time         `json:"retryAt,omitzero"`
	Errors       []store.SyncError `json:"errors"`
	Transfer     *Transfer         `json:"transfer,omitempty"`
	// Damage describes what the sink has lost and no local copy can repair.
	Damage string `json:"damage,omitempty"`
}

// Transfer is the progress of an upload or a download.
type Transfer struct {
	Direction  state.Direction `json:"direction"`
	DoneBytes  int64           `json:"doneBytes"`
	TotalBytes int64           `json:"totalBytes"`
}

// Synced is the response to a sync.
type Synced struct {
	Success bool `json:"success"`
	// SnapshotID is that of an earlier snapshot if nothing had changed.
	SnapshotID    snapshot.ID `json:"snapshotId,omitempty"`
	FrozenSeconds float64     `json:"frozenSeconds"`
	// Results has one item. It is a list for Boilerhouse's clients.
	Results []SyncResult `json:"results"`
}

// SyncResult is what a sync has uploaded.
type SyncResult struct {
	Success          bool  `json:"success"`
	BytesTransferred int64 `json:"bytesTransferred"`
	FilesTransferred int   `json:"filesTransferred"`
}

// History is a tenant's snapshots, newest first.
type History struct {
	Snapshots []Snapshot `json:"snapshots"`
}

// Snapshot describes one snapshot in a [History].
type Snapshot struct {
	ID            snapshot.ID `json:"id"`
	CreatedAt     time.Time   `json:"createdAt"`
	Reason        string      `json:"reason"`
	Files         int         `json:"files"`
	SizeBytes     int64       `json:"sizeBytes"`
	UploadedBytes int64       `json:"uploadedBytes"`
	Current       bool        `json:"current,omitempty"`
	Aside         bool        `json:"aside,omitempty"`
	Name          string      `json:"name,omitempty"`
	// Started is set for a snapshot that is kept because the app started from it.
	Started bool `json:"started,omitempty"`
	// Damage is why the snapshot cannot be restored, if that is known.
	Damage string `json:"damage,omitempty"`
}

// Imported counts what happened to the files of an imported archive.
type Imported struct {
	Written      int      `json:"written"`
	WrittenBytes int64    `json:"writtenBytes"`
	Unchanged    int      `json:"unchanged"`
	Skipped      int      `json:"skipped"`
	Unprivileged int      `json:"unprivileged,omitempty"`
	Conflicts    []string `json:"conflicts"`
}

func newSyncStatus(s state.Status) *SyncStatus {
	status := &SyncStatus{
		State: s.State, SnapshotID: s.Snapshot, LastSyncAt: s.At, FoundInSink: s.Found, PendingCount: s.Pending, RetryAt: s.RetryAt,
		Errors: append([]store.SyncError{}, s.Errors...), Damage: s.Damage.String(),
	}
	if t := s.Transfer; t.Direction != "" {
		status.Transfer = &Transfer{t.Direction, t.Done, t.Total}
	}
	return status
}

// sync takes a snapshot of a tenant's files, with the request's name if it has one, and returns once the sink has it.
func (a *Admin) sync(r *http.Request, req Request) (Synced, error) {
	result, err := a.Tenants.SyncAs(r.Context(), r.PathValue("id"), req.PoolID, req.Name)
	return Synced{
		Success: true, SnapshotID: result.Snapshot, FrozenSeconds: result.Frozen.Seconds(),
		Results: []SyncResult{{true, result.Uploaded, result.Changed}},
	}, asInternal(err)
}

// listSnapshots returns a tenant's snapshots, each with any damage that is known.
func (a *Admin) listSnapshots(r *http.Request, key store.Key) (History, error) {
	head, err := a.State.History(r.Context(), key)
	damage := a.State.DamageOf(key)
	snapshots := convertAll(head.Snapshots, func(s snapshot.Summary) Snapshot {
		return Snapshot{
			ID: s.ID, CreatedAt: s.Time, Reason: s.Reason, Files: s.Files, SizeBytes: s.Bytes, UploadedBytes: s.Uploaded,
			Current: s.ID == head.Current, Aside: s.Aside, Name: s.Name,
			Started: s.ID == head.Starts.Confirmed || s.ID == head.Starts.Unconfirmed, Damage: damage.Snapshots[s.ID],
		}
	})
	return History{snapshots}, asInternal(err)
}

// deleteSnapshot deletes the snapshot whose ID or name is in the path, and returns the tenant's snapshots that remain.
func (a *Admin) deleteSnapshot(r *http.Request, key store.Key) (History, error) {
	if err := a.State.DeleteSnapshot(r.Context(), key, snapshot.ID(r.PathValue("snapshot"))); err != nil {
		return History{}, asInternal(err)
	}
	return a.listSnapshots(r, key)
}

// restore replaces a tenant's files with the snapshot that the request must name. A claim goes on in a new container.
func (a *Admin) restore(r *http.Request, req Request) (Tenant, error) {
	if req.SnapshotID == "" {
		return Tenant{}, fmt.Errorf(`%w: no snapshot is named; send {"snapshotId": "..."}`, errBadRequest)
	}
	status, err := a.Tenants.Restore(r.Context(), r.PathValue("id"), req.PoolID, req.SnapshotID)
	return newTenant(status), err
}

// export responds with a tar stream of the snapshot that the query names, or else of a new one, within transferTimeout. It reports
// a failure in the middle of the stream in a trailer if the client accepts one, and otherwise by aborting the response.
func (a *Admin) export(w http.ResponseWriter, r *http.Request) {
	defer limitTransfer(r.Context(), w)()
	var begun bool
	key, err := a.findTenant(r)
	if err == nil {
		err = a.State.Export(r.Context(), key, snapshot.ID(r.URL.Query().Get("snapshotId")), func(s snapshot.Summary) io.Writer {
			begun = true
			w.Header().Set("Content-Type", archiveType)
			w.Header().Set("Cache-Control", "no-store")
			w.Header().Set("Trailer", errorTrailer)
			w.Header().Set(sizeHeader, strconv.FormatInt(s.Bytes, 10))
			w.Header().Set(snapshotHeader, string(s.ID))
			return w
		})
	}
	switch {
	case err == nil:
	case !begun:
		Explain(asInternal(err)).write(w)
	case r.Header.Get("TE") == "trailers":
		w.Header().Set(errorTrailer, strconv.QuoteToASCII(err.Error()))
	default:
		panic(http.ErrAbortHandler) // so that no client takes a partial archive for a whole one
	}
}

// importArchive writes the files of the tar stream in the request's body into a tenant's state, creating the tenant if
// need be, and responds with [Imported]. The upload is cut off after transferTimeout, or when the tenant's claim ends.
func (a *Admin) importArchive(w http.ResponseWriter, r *http.Request) {
	endLimit := func() {}
	receipt, err := a.Tenants.Import(r.Context(), r.PathValue("id"), poolParam(r), r.URL.Query().Get("overwrite") == "true", func(claimCtx context.Context) io.Reader {
		endLimit = limitTransfer(claimCtx, w)
		return r.Body
	})
	endLimit()
	if err != nil {
		Explain(asInternal(err)).write(w)
		return
	}
	writeJSON(w, http.StatusOK, Imported{receipt.Written, receipt.Bytes, receipt.Unchanged, receipt.Skipped, receipt.Unprivileged, append([]string{}, receipt.Conflicts...)})
}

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
