package state

import (
	"encoding/json"
	"fmt"
	"slices"

	"dormouse/internal/durable"
	"dormouse/internal/state/snapshot"
)

// record says how a tenant's local copy relates to its snapshots. It stays on disk after an eviction.
type record struct {
	// Snapshot is the snapshot that the copy is based on: the last that was taken of it, or restored to it.
	Snapshot snapshot.ID `json:"snapshot,omitempty"`
	// Generation is the head's, and SettingsKey the pool's, at that time.
	Generation  int64  `json:"generation,omitempty"`
	SettingsKey string `json:"terms,omitempty"`
	// Aside is set if that snapshot is kept without being current, since another writer had changed the head.
	Aside bool `json:"aside,omitempty"`
	// Epoch is the last epoch under which this copy was the one that the tenant used.
	Epoch int64 `json:"epoch,omitempty"`
	// AwaitsDownload is set while the copy has been deleted for a snapshot that has yet to be downloaded.
	AwaitsDownload bool `json:"replaced,omitempty"`
	// Ancestors are snapshots that the copy was based on until a sink lacked them.
	// If a sink comes back with one of them as its current snapshot, the copy is newer.
	Ancestors ancestors `json:"ancestors,omitzero"`
	// Vanished is set when a container's directory has disappeared with the files in it.
	Vanished bool `json:"vanished,omitempty"`
	pendingSetup
}

// ancestors is a list of snapshots, newest first, that is filled up with empty ids.
type ancestors [8]snapshot.ID

// with returns the list with id in front. If it was full, the oldest id is dropped.
func (a ancestors) with(id snapshot.ID) ancestors {
	return ancestors(append([]snapshot.ID{id}, a[:]...))
}

func (a ancestors) contain(id snapshot.ID) bool { return id != "" && slices.Contains(a[:], id) }

// pendingSetup is what has to be done to the files before the app may start on them.
type pendingSetup struct {
	// Incomplete is set while plain files are missing that the tenant has to start from.
	Incomplete bool `json:"incomplete,omitempty"`
	// Unowned is set when files have been imported while the app's user was not known.
	Unowned bool `json:"unowned,omitempty"`
	// ImportedRoot is set if the state directory's owner came from that import, and so is not the app's choice.
	ImportedRoot bool `json:"importedRoot,omitempty"`
}

// conflictError returns an [ErrConflict] if the local copy's snapshot is aside, that is, kept without being
// current, and otherwise nil.
func (r record) conflictError() error {
	if !r.Aside {
		return nil
	}
	return fmt.Errorf(`%w; the state from here is kept aside as the snapshot %s, and the next claim gets the other's; "dormouse tenant restore" chooses this one instead`, ErrConflict, r.Snapshot)
}

// isMissingFrom reports whether head lacks the snapshot that the copy is based on, or has no current snapshot.
// A snapshot does not count as missing if a later owner has built on it, and retention has dropped it.
func (r record) isMissingFrom(head snapshot.Head) bool {
	_, kept := head.Find(r.Snapshot)
	superseded := r.Snapshot != "" && !r.Aside && head.Epoch > r.Epoch && head.Generation > r.Generation && head.Current != ""
	noCurrent := head.Current == "" && !r.Aside
	return !kept && !superseded || noCurrent
}

// isAheadOf reports whether the record is newer than head, because the
// sink has been wiped, or is an older copy of itself.
func (r record) isAheadOf(head snapshot.Head) bool {
	wiped := r.Snapshot != "" && !r.Aside && head.Current == ""
	older := r.Generation > head.Generation || head.Current != r.Snapshot && r.Ancestors.contain(head.Current)
	return wiped || older
}

// record reads the tenant's [record] of how its local copy relates to its snapshots. That is empty if the file
// is missing or damaged.
func (d cacheDir) record() (record, error) { return readJSON[record](d.path(recordFile)) }

// setRecord writes the tenant's record durably.
func (d cacheDir) setRecord(rec record) error { return writeJSON(d.path(recordFile), rec) }

// editRecord applies edit to the tenant's [record], and writes that if it has changed, creating the cache
// directory if need be. The caller holds the tenant's file lock.
func (t *tenant) editRecord(edit func(*record)) error {
	before, err := t.cacheDir.record()
	after := before
	edit(&after)
	if err != nil || after == before {
		return err
	}
	if err := t.Local.makeCacheDir(t.cacheDir); err != nil {
		return err
	}
	return t.cacheDir.setRecord(after)
}

// maxNotedMergeBases keeps the notes within a snapshot's limit, in bytes. Without its merge
// bases, a tenant keeps both versions of a file where it could have replaced one.
const maxNotedMergeBases = 15 << 20

// notes is the part of a cache directory's metadata that is stored in each snapshot.
type notes struct {
	pendingSetup
	MergeBases json.RawMessage `json:"ledger,omitempty"`
}

// encodeNotes returns the [notes] for a snapshot: the pending setup of rec, and the merge bases on disk unless
// they exceed maxNotedMergeBases.
func (d cacheDir) encodeNotes(rec record) ([]byte, error) {
	bases, err := readJSON[json.RawMessage](d.path(mergeBasesFile))
	if err != nil {
		return nil, err
	}
	if len(bases) > maxNotedMergeBases {
		bases = nil
	}
	return json.Marshal(notes{rec.pendingSetup, bases})
}

// restoreNotes decodes a snapshot's notes. It replaces the merge bases
// on disk with theirs, and returns their pending setup.
func (d cacheDir) restoreNotes(data []byte) (pendingSetup, error) {
	var n notes
	if err := json.Unmarshal(data, &n); err != nil {
		return pendingSetup{}, fmt.Errorf("%w: its notes: %w", snapshot.ErrDamaged, err)
	}
	if n.MergeBases == nil {
		return n.pendingSetup, d.remove(mergeBasesFile)
	}
	return n.pendingSetup, durable.WriteFile(d.path(mergeBasesFile), n.MergeBases)
}
