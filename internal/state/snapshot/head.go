package snapshot

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"dormouse/internal/state/sink"
)

// Summary describes one snapshot in a repository's history.
type Summary struct {
	ID     ID        `json:"id"`
	Time   time.Time `json:"time"`
	Reason string    `json:"reason,omitempty"`
	// Name is given by the operator. Retention never removes a named snapshot.
	Name string `json:"name,omitempty"`
	// Files counts the paths that are not directories.
	Files int `json:"files"`
	// Bytes is the disk space that a restore needs: whole blocks, without holes
	// or further hard links.
	Bytes    int64 `json:"bytes"`
	Uploaded int64 `json:"uploaded"`
	// Aside marks an aside: a snapshot of the files of a writer that lost a conflict. It does not become
	// the current snapshot, and retention never removes it.
	Aside bool `json:"aside,omitempty"`
	// Writer and Base are supplied by the caller: who took the snapshot, and which snapshot its files
	// continued from.
	Writer string `json:"writer,omitempty"`
	Base   ID     `json:"base,omitempty"`

	// manifest is stored by snapshotRecord.
	manifest manifestRef
}

// Head is a repository's history at one moment. The zero Head describes an empty repository.
type Head struct {
	// Generation rises by one with each change.
	Generation int64
	// Epoch was set by the last [Repo.Fence].
	Epoch   int64
	Current ID
	// Snapshots has the newest first.
	Snapshots []Summary
	Starts    Starts

	pool, tenant string
	version      sink.Version
}

// Starts names the snapshots to go back to if the app can no longer start. Retention keeps them.
type Starts struct {
	// Confirmed is the last snapshot from which the app started and kept running.
	Confirmed ID `json:"confirmed,omitempty"`
	// Unconfirmed is the first snapshot that the app has been started from since then, without being seen
	// to keep running.
	Unconfirmed ID `json:"unconfirmed,omitempty"`
}

// Resolve returns the snapshot with this ID or name.
func (h Head) Resolve(idOrName string) (Summary, bool) {
	for _, s := range h.Snapshots {
		if string(s.ID) == idOrName || s.Name != "" && s.Name == idOrName {
			return s, true
		}
	}
	return Summary{}, false
}

// RewrittenSince reports whether a snapshot has been given a new manifest since
// the head had this generation. An index from that time names the wrong packs.
func (h Head) RewrittenSince(id ID, generation int64) bool {
	written, ok := generationOf(h.manifestOf(id).Name)
	return ok && written >= generation
}

// Find returns the snapshot with this ID.
func (h Head) Find(id ID) (Summary, bool) {
	i := h.indexOf(id)
	if i < 0 {
		return Summary{}, false
	}
	return h.Snapshots[i], true
}

// indexOf returns a snapshot's index in Snapshots, or -1.
func (h Head) indexOf(id ID) int {
	return slices.IndexFunc(h.Snapshots, func(s Summary) bool { return s.ID == id })
}

// manifestOf returns a snapshot's manifest, or the zero manifestRef if h has no such snapshot.
func (h Head) manifestOf(id ID) manifestRef {
	s, _ := h.Find(id)
	return s.manifest
}

// ManifestKey returns the key of a snapshot's manifest.
func (r Repo) ManifestKey(h Head, id ID) string { return r.manifestKey(h.manifestOf(id)) }

func (r Repo) manifestKey(ref manifestRef) string { return r.Prefix + manifestFolder + ref.Name }

// headObject is a head as it is stored.
type headObject struct {
	Format int             `json:"format"`
	SHA256 string          `json:"sha256"`
	Head   json.RawMessage `json:"head"`
}

type headRecord struct {
	Pool       string           `json:"pool"`
	Tenant     string           `json:"tenant"`
	Generation int64            `json:"generation"`
	Epoch      int64            `json:"epoch,omitempty"`
	Current    ID               `json:"current"`
	Snapshots  []snapshotRecord `json:"snapshots"`
	Starts     Starts           `json:"starts,omitzero"`
}

type snapshotRecord struct {
	Summary
	Manifest manifestRef `json:"manifest"`
}

// Head reads and verifies the repository's head. If the sink has none, it returns the zero Head. Another tenant's head is an error.
func (r Repo) Head(ctx context.Context) (Head, error) {
	key := r.Prefix + headName
	data, version, err := r.Sink.Load(ctx, key)
	if errors.Is(err, sink.ErrNotFound) {
		return Head{}, nil
	} else if err != nil {
		return Head{}, err
	}
	h, err := parseHead(key, data)
	if err != nil {
		return Head{}, err
	}
	if h.pool != r.Pool || h.tenant != r.Tenant {
		return Head{}, r.foreignHeadError(ctx, h)
	}
	h.version = version
	return h, nil
}

// foreignHeadError returns the error for a head that names another tenant. Either the two tenants share a
// prefix, or the head was copied here without its snapshots, which is an ErrDamaged.
func (r Repo) foreignHeadError(ctx context.Context, h Head) error {
	key := r.Prefix + headName
	objects, err := r.listObjects(ctx)
	if err != nil {
		return err
	}
	for _, s := range h.Snapshots {
		if objects.has(r.manifestKey(s.manifest)) {
			return fmt.Errorf("%q belongs to tenant %q of pool %q, not to %q of %q; give each tenant a prefix of its own", key, h.tenant, h.pool, r.Tenant, r.Pool)
		}
	}
	return damaged(key, fmt.Errorf("it is a copy of the head of tenant %q of pool %q", h.tenant, h.pool))
}

// parseHead decodes and verifies a stored head. key is used only in errors.
func parseHead(key string, data []byte) (Head, error) {
	var object headObject
	err := json.Unmarshal(data, &object)
	if object.Format > format {
		return Head{}, fmt.Errorf("%q is in format %d, and this build reads up to %d; upgrade dormouse", key, object.Format, format)
	} else if err != nil {
		return Head{}, damaged(key, err)
	}
	if object.Format != format || object.SHA256 != digest(object.Head) {
		return Head{}, damaged(key, errChecksum)
	}
	var record headRecord
	if err := json.Unmarshal(object.Head, &record); err != nil {
		return Head{}, damaged(key, err)
	}

	h := Head{
		Generation: record.Generation, Epoch: record.Epoch, Current: record.Current, Starts: record.Starts,
		pool: record.Pool, tenant: record.Tenant,
	}
	seen := map[ID]bool{}
	for _, s := range record.Snapshots {
		if seen[s.ID] || !s.Manifest.valid() {
			return Head{}, damaged(key, fmt.Errorf("the record of snapshot %q is invalid", s.ID))
		}
		seen[s.ID] = true
		s.manifest = s.Manifest
		h.Snapshots = append(h.Snapshots, s.Summary)
	}
	if h.Current != "" && !seen[h.Current] {
		return Head{}, damaged(key, fmt.Errorf("its current snapshot %q is not in its history", h.Current))
	}
	return h, nil
}

// Fence stores a successor of h with this epoch, so that no upload that began from h can commit, and returns it. The
// caller ensures that the epoch is higher. It fails with [sink.ErrConflict] if the stored head has changed since h.
func (r Repo) Fence(ctx context.Context, h Head, epoch int64) (Head, error) {
	next := h.successor()
	next.Epoch = epoch
	return r.swapHead(ctx, next)
}

// swapHead stores next in place of the head that it was made from, and returns it with its new version. It
// fails with [sink.ErrConflict] if the stored head has changed since.
func (r Repo) swapHead(ctx context.Context, next Head) (Head, error) {
	next.pool, next.tenant = r.Pool, r.Tenant
	data, err := next.encode()
	if err != nil {
		return Head{}, err
	}
	next.version, err = r.Sink.Swap(ctx, r.Prefix+headName, next.version, data)
	if err != nil {
		return Head{}, err
	}
	return next, nil
}

// encode returns the head as it is stored: JSON with a format and a checksum.
func (h Head) encode() ([]byte, error) {
	record := headRecord{Pool: h.pool, Tenant: h.tenant, Generation: h.Generation, Epoch: h.Epoch, Current: h.Current, Starts: h.Starts}
	for _, s := range h.Snapshots {
		record.Snapshots = append(record.Snapshots, snapshotRecord{s, s.manifest})
	}
	inner, err := json.Marshal(record)
	if err != nil {
		return nil, err
	}
	return json.Marshal(headObject{Format: format, SHA256: digest(inner), Head: inner})
}

// commitHead is swapHead for a head whose newest snapshot is being added. A conflict counts as success if
// the stored head already has that snapshot, as its current one or as an aside.
func (r Repo) commitHead(ctx context.Context, next Head) (Head, error) {
	stored, err := r.swapHead(ctx, next)
	if !errors.Is(err, sink.ErrConflict) {
		return stored, err
	}
	// The conflict may be with an earlier attempt of our own, whose response was lost.
	found, headErr := r.Head(ctx)
	if headErr != nil {
		return Head{}, headErr
	}
	if s, ok := found.Find(next.Snapshots[0].ID); ok && (s.Aside || s.ID == found.Current) {
		return found, nil
	}
	return Head{}, err
}

var errChecksum = errors.New("its checksum does not match")

// digest returns the SHA-256 of data in hexadecimal.
func digest(data []byte) string {
	return fmt.Sprintf("%x", sha256.Sum256(data))
}
