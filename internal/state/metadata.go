package state

import (
	"encoding/json"
	"os"
	"strings"
	"time"

	"dormouse/internal/durable"
	"dormouse/internal/state/snapshot"
)

// These are the metadata files that a cache directory has beside the state.
const (
	// recordFile has the tenant's [record].
	recordFile = "record.json"
	// syncedFile exists while the sink has all of the state in the cache directory. Removing it needs no disk space.
	syncedFile = "synced"
	// indexFile saves reading the last snapshot's manifest, and the files that have not
	// changed. It is missing from the start of a commit until that has been recorded.
	indexFile = "index"
	// headFile is a copy of the sink's head, from which a damaged head is rebuilt.
	headFile = "head"
	// verifiedFile has the last [verifiedMark].
	verifiedFile = "verified.json"
	// accessFile has the [access] of the state directory, while no container has the files.
	accessFile = "access.json"
	// mergeBasesFile has the [mergeBases] of pulled and imported files, and exportedFile those of the last export.
	mergeBasesFile = "ledger.json"
	exportedFile   = "exported.json"
)

// withXattrs follows the settings key in a syncedFile. Earlier versions wrote the
// key alone, and left extended attributes out of their snapshots.
const withXattrs = "with extended attributes\n"

// verifiedFor is how long an eviction relies on an earlier verification, if none of the objects has been written since.
const verifiedFor = 24 * time.Hour

// isSynced reports whether the state is marked as synced under the settings of s. If s is nil, any settings will
// do. The mark of a version whose snapshots lack extended attributes does not count.
func (d cacheDir) isSynced(s *poolStorage) bool {
	mark, err := os.ReadFile(d.path(syncedFile))
	key, complete := strings.CutSuffix(string(mark), withXattrs)
	return err == nil && complete && (s == nil || key == s.settingsKey)
}

// hasUnsyncedState reports whether the directory has the state, and isSynced is false.
func (d cacheDir) hasUnsyncedState(s *poolStorage) bool { return d.hasState() && !d.isSynced(s) }

// isSyncedWithoutXattrs reports whether the state was marked as synced
// by an earlier version, whose snapshots lack extended attributes.
func (d cacheDir) isSyncedWithoutXattrs(s *poolStorage) bool {
	mark, err := os.ReadFile(d.path(syncedFile))
	return err == nil && string(mark) == s.settingsKey
}

// markSynced records durably that the sink has all of the state, under the settings of s.
func (d cacheDir) markSynced(s *poolStorage) error {
	return durable.WriteFile(d.path(syncedFile), []byte(s.settingsKey+withXattrs))
}

// index reads the index of the snapshot that rec names. It returns nil if the file is missing
// or damaged, describes another snapshot, or was written under other settings than those of s.
func (d cacheDir) index(rec record, s *poolStorage) *snapshot.Index {
	if index, err := snapshot.ReadIndex(d.path(indexFile)); err == nil && index.ID == rec.Snapshot && rec.SettingsKey == s.settingsKey {
		return index
	}
	return nil
}

// saveHeadIfNone saves a copy of head in the cache directory, unless one is there or head has no current
// snapshot. A failure is ignored.
func (d cacheDir) saveHeadIfNone(head snapshot.Head) {
	if head.Current != "" && !mayExist(d.path(headFile)) {
		_ = head.Write(d.path(headFile)) // a tenant that has no cache directory needs none
	}
}

// verifiedMark says when the snapshot of the local copy was last read back undamaged.
type verifiedMark struct {
	Objects snapshot.Fingerprint `json:"objects"`
	At      time.Time            `json:"at"`
}

// recentlyVerified reports whether objects with this fingerprint have been read back within verifiedFor.
func (d cacheDir) recentlyVerified(objects snapshot.Fingerprint) bool {
	last, _ := readJSON[verifiedMark](d.path(verifiedFile)) // a mark that cannot be read counts as none
	age := time.Since(last.At)
	return last.Objects == objects && 0 <= age && age < verifiedFor
}

// markVerified records that objects with this fingerprint have just been read back undamaged.
func (d cacheDir) markVerified(objects snapshot.Fingerprint) {
	_ = writeJSON(d.path(verifiedFile), verifiedMark{objects, time.Now()}) // without it, the snapshot is read back again
}

// readJSON decodes a file, and returns the zero value if the file is missing or damaged. Each of our
// files is safe to lose: whatever is not known to be in the sink is uploaded, and kept on disk.
func readJSON[T any](path string) (value T, err error) {
	data, err := os.ReadFile(path)
	if decoded := new(T); err == nil && json.Unmarshal(data, decoded) == nil {
		value = *decoded
	}
	return value, ignoreMissing(err)
}

// writeJSON replaces a file with the encoding of value, atomically and durably.
func writeJSON[T any](path string, value T) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return durable.WriteFile(path, data)
}
