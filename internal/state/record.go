package state

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"

	"dormouse/internal/durable"
	"dormouse/internal/state/snapshot"
)

// What a home holds beside the state.
const (
	recordFile = "record.json"
	// syncedFile is there while the sink has all of the state at home. Removing it needs no room.
	syncedFile = "synced"
	// indexFile saves reading the last snapshot's manifest, and the files that have not
	// changed. It is missing from the start of a commit until that has been recorded.
	indexFile = "index"
	// headFile is a copy of the sink's head, from which a damaged one is rebuilt.
	headFile = "head"
	// verifiedFile says when the snapshot of the state at home was last read back.
	verifiedFile = "verified.json"
	accessFile   = "access.json"
	ledgerFile   = "ledger.json"
	exportedFile = "exported.json"
)

// record says how a tenant's local copy stands to its snapshots. It outlasts an eviction.
type record struct {
	// Snapshot is the one that the copy goes on from. Generation and Terms are those of its head and its vault then.
	Snapshot   snapshot.ID `json:"snapshot,omitempty"`
	Generation int64       `json:"generation,omitempty"`
	Terms      string      `json:"terms,omitempty"`
	Aside      bool        `json:"aside,omitempty"`
	// Epoch is the one under which the copy was last the tenant's own.
	Epoch int64 `json:"epoch,omitempty"`
	// AwaitsDownload is set while the copy has made way for a snapshot that has yet to be downloaded.
	AwaitsDownload bool `json:"replaced,omitempty"`
	// Ancestors are snapshots that the copy went on from until a sink lacked them.
	// If a sink comes back with one of them as its current snapshot, the copy is newer.
	Ancestors ancestors `json:"ancestors,omitzero"`
	// Vanished is set when a container's directory has disappeared with the files in it.
	Vanished bool `json:"vanished,omitempty"`
	chores
}

// ancestors has the newest first, and is filled up with empty ids.
type ancestors [8]snapshot.ID

func (a ancestors) with(id snapshot.ID) ancestors {
	return ancestors(append([]snapshot.ID{id}, a[:]...))
}

func (a ancestors) contain(id snapshot.ID) bool { return id != "" && slices.Contains(a[:], id) }

// chores are what has to be done before the app may start.
type chores struct {
	// Incomplete is set while plain files are missing that the tenant has to start from.
	Incomplete bool `json:"incomplete,omitempty"`
	// Unowned is set when files have come in while the app's user was not known.
	Unowned bool `json:"unowned,omitempty"`
	// ImportedRoot is set if the state directory's owner came in with them, and so is not the app's choice.
	ImportedRoot bool `json:"importedRoot,omitempty"`
}

func (r record) conflict() error {
	if !r.Aside {
		return nil
	}
	return fmt.Errorf(`%w; the state from here is kept aside as the snapshot %s, and the next claim gets the other's; "dormouse tenant restore" chooses this one instead`, ErrConflict, r.Snapshot)
}

// isLostFrom reports whether the sink lacks the snapshot that the copy goes on from,
// or has no current one. A snapshot is not lost if a later owner has gone on from
// it, and retention has dropped it.
func (r record) isLostFrom(head snapshot.Head) bool {
	_, kept := head.Find(r.Snapshot)
	superseded := r.Snapshot != "" && !r.Aside && head.Epoch > r.Epoch && head.Generation > r.Generation && head.Current != ""
	undecided := head.Current == "" && !r.Aside
	return !kept && !superseded || undecided
}

// isAhead reports whether the sink has been wiped, or is an older copy of itself.
func (r record) isAhead(head snapshot.Head) bool {
	wiped := r.Snapshot != "" && !r.Aside && head.Current == ""
	older := r.Generation > head.Generation || head.Current != r.Snapshot && r.Ancestors.contain(head.Current)
	return wiped || older
}

// ifCurrent returns the local index, or nil if the sink's snapshot has been mended since it was written.
func (r record) ifCurrent(index *snapshot.Index, head snapshot.Head) *snapshot.Index {
	if head.RewrittenSince(r.Snapshot, r.Generation) {
		return nil
	}
	return index
}

func (h home) record() (record, error) { return readJSON[record](h.path(recordFile)) }

func (h home) setRecord(rec record) error { return writeJSON(h.path(recordFile), rec) }

// amend changes a tenant's record. The tenant's lock is held.
func (k *Manager) amend(t *tenant, change func(*record)) error {
	before, err := t.home.record()
	after := before
	if change(&after); err != nil || after == before {
		return err
	}
	if err := k.Local.makeHome(t.home); err != nil {
		return err
	}
	return t.home.setRecord(after)
}

// synced reports whether the sink has all of the state at home. Without a vault, any sink will do.
func (h home) synced(v *vault) bool {
	mark, err := os.ReadFile(h.path(syncedFile))
	terms, complete := strings.CutSuffix(string(mark), withXattrs)
	return err == nil && complete && (v == nil || terms == v.terms)
}

// withXattrs ends the content of a syncedFile. Earlier versions wrote the terms
// alone, and left extended attributes out of their snapshots.
const withXattrs = "with extended attributes\n"

// syncedWithoutXattrs reports whether the sink has the state as far as an earlier version kept it.
func (h home) syncedWithoutXattrs(v *vault) bool {
	mark, err := os.ReadFile(h.path(syncedFile))
	return err == nil && string(mark) == v.terms
}

func (h home) markSynced(v *vault) error {
	return durable.WriteFile(h.path(syncedFile), []byte(v.terms+withXattrs))
}

// index returns nil unless there is a sound one for the record's snapshot.
func (h home) index(rec record, v *vault) *snapshot.Index {
	if index, err := snapshot.ReadIndex(h.path(indexFile)); err == nil && index.ID == rec.Snapshot && rec.Terms == v.terms {
		return index
	}
	return nil
}

// distrust has the next snapshot ask the sink what it has. That needs no room.
func (h home) distrust() error {
	// Emptied, since a missing one stands for a commit.
	return cmp.Or(h.remove(syncedFile, verifiedFile), ignoreMissing(os.Truncate(h.path(indexFile), 0)))
}

// maxNotedLedger keeps the notes within a snapshot's limit. Without its ledger,
// a tenant keeps both of two files where it could have replaced one.
const maxNotedLedger = 15 << 20

// notes is the part of a home's records that a snapshot carries.
type notes struct {
	chores
	Ledger json.RawMessage `json:"ledger,omitempty"`
}

func (h home) notes(rec record) ([]byte, error) {
	ledger, err := readJSON[json.RawMessage](h.path(ledgerFile))
	if err != nil {
		return nil, err
	}
	if len(ledger) > maxNotedLedger {
		ledger = nil
	}
	return json.Marshal(notes{rec.chores, ledger})
}

// takeNotes writes a snapshot's ledger, and returns its part of the record.
func (h home) takeNotes(data []byte) (record, error) {
	var n notes
	if err := json.Unmarshal(data, &n); err != nil {
		return record{}, fmt.Errorf("%w: its notes: %w", snapshot.ErrDamaged, err)
	}
	if n.Ledger == nil {
		return record{chores: n.chores}, h.remove(ledgerFile)
	}
	return record{chores: n.chores}, durable.WriteFile(h.path(ledgerFile), n.Ledger)
}

// readJSON takes a file that is missing or damaged for an empty one. Each of
// ours is safe to lose: what is not known to be in the sink is uploaded, and kept.
func readJSON[T any](path string) (value T, err error) {
	data, err := os.ReadFile(path)
	if whole := new(T); err == nil && json.Unmarshal(data, whole) == nil {
		value = *whole
	}
	return value, ignoreMissing(err)
}

func writeJSON[T any](path string, value T) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return durable.WriteFile(path, data)
}
