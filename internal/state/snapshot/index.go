package snapshot

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math"
	"os"

	"dormouse/internal/durable"
)

const indexMagic = "dormouse index\n"

// trustedWithXattrs is written in place of [chunksTrusted] for a stamp that also proves the file's
// extended attributes unchanged. Indexes from versions that did not store those never have it.
const trustedWithXattrs = chunksTrusted + 1

// Index is a snapshot's manifest, with a stamp for each file of a local copy, by which a scan can tell
// that the file is unchanged. Changes, Restore and the Capture of an Upload that began from the index all
// update the stamps, so only one goroutine may use it at a time.
type Index struct {
	ID    ID
	Root  Access
	Notes []byte
	// SkippedXattrs counts the extended attributes that Restore lacked the privilege to set.
	SkippedXattrs int

	entries []entry
}

// LoadIndex reads and verifies the manifest of one of h's snapshots. The index has no stamps.
func (r Repo) LoadIndex(ctx context.Context, h Head, id ID) (*Index, error) {
	s, ok := h.Find(id)
	if !ok {
		return nil, fmt.Errorf("tenant %q has no snapshot %q; list its snapshots, and choose one of those", r.Tenant, id)
	}
	data, err := r.readManifest(ctx, s.manifest, s.manifest.Size)
	if err != nil {
		return nil, err
	}
	x, err := parseManifest(data)
	if err != nil {
		return nil, damaged(r.manifestKey(s.manifest), err)
	}
	x.ID = id
	return x, nil
}

// readManifest reads the first length bytes of a manifest, and verifies its front against ref.
func (r Repo) readManifest(ctx context.Context, ref manifestRef, length int64) ([]byte, error) {
	key := r.manifestKey(ref)
	data, err := r.readObject(ctx, key, length)
	if err != nil {
		return nil, classifyReadError(key, err)
	}
	if int64(len(data)) < length {
		return nil, damaged(key, errTruncated)
	}
	if digest(data[:ref.Front]) != ref.SHA256 {
		return nil, damaged(key, errChecksum)
	}
	return data, nil
}

// readObject returns at most the first length bytes of an object.
func (r Repo) readObject(ctx context.Context, key string, length int64) ([]byte, error) {
	body, err := r.Sink.Open(ctx, key, 0, length)
	if err != nil {
		return nil, err
	}
	defer body.Close()
	return io.ReadAll(io.LimitReader(body, length))
}

// Write saves the index in a local file. That is only a cache, so it is not
// synced: ReadIndex notices what a crash has left incomplete.
func (x *Index) Write(path string) error {
	manifest, _, err := x.encode()
	if err != nil {
		return err
	}
	b := appendText(appendNumbers([]byte(indexMagic), format), string(x.ID))
	b = append(appendNumbers(b, len(manifest)), manifest...)
	for _, e := range x.entries {
		state := e.chunkState
		if state == chunksTrusted && e.xattrsTrusted {
			state = trustedWithXattrs
		}
		b = appendNumbers(b, state)
		if state >= chunksTrusted {
			b = appendFileTime(appendNumbers(b, e.stamp.inode), e.stamp.ctime)
		}
	}
	sum := sha256.Sum256(b)
	return durable.WriteFileUnsynced(path, append(b, sum[:]...))
}

// ReadIndex reads what [Index.Write] wrote. If it fails, [Repo.LoadIndex] can give the same index without the stamps.
func ReadIndex(path string) (*Index, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	x, err := parseIndex(data)
	if err != nil {
		return nil, fmt.Errorf("index %s is %w: %w", path, ErrDamaged, err)
	}
	return x, nil
}

// parseIndex verifies and decodes the content of an index file.
func parseIndex(data []byte) (*Index, error) {
	end := len(data) - sha256.Size
	if end < 0 || sha256.Sum256(data[:end]) != checksum(data[end:]) {
		return nil, errChecksum
	}
	data, ok := bytes.CutPrefix(data[:end], appendNumbers([]byte(indexMagic), format))
	if !ok {
		return nil, errors.New("it is in another format")
	}
	rest := bytes.NewBuffer(data)
	d := &decoder{from: rest}
	id := ID(d.readText("id", maxName))
	x, err := parseManifest(rest.Next(readNumber(d, "manifest", rest.Len())))
	if err != nil {
		return nil, err
	}
	x.ID = id
	for i := range x.entries {
		state := readNumber(d, "stamp", trustedWithXattrs)
		if state >= chunksTrusted {
			e := &x.entries[i]
			e.xattrsTrusted = state == trustedWithXattrs
			e.chunkState, e.stamp = chunksTrusted, stamp{readNumber[uint64](d, "inode", math.MaxUint64), d.readFileTime()}
		}
	}
	return x, d.err
}

// entriesOrNil returns the index's entries, or nil if x is nil.
func (x *Index) entriesOrNil() []entry {
	if x == nil {
		return nil
	}
	return x.entries
}

// sameRootAndNotes reports whether x has the Root and Notes of src. It is false if x is nil.
func (x *Index) sameRootAndNotes(src Source) bool {
	return x != nil && x.Root == src.Root && bytes.Equal(x.Notes, src.Notes)
}

// packs returns the set of packs that the chunks of an index are in. The index may be nil.
func (x *Index) packs() map[*pack]bool {
	packs := map[*pack]bool{}
	var last *pack
	for _, e := range x.entriesOrNil() {
		for _, c := range e.chunks {
			if c.pack != last { // consecutive chunks are mostly in the same pack
				last = c.pack
				packs[last] = true
			}
		}
	}
	return packs
}

// chunkLocations returns where each chunk of an index is stored. The index may be nil.
func (x *Index) chunkLocations() map[checksum]location {
	locations := map[checksum]location{}
	for _, e := range x.entriesOrNil() {
		for _, c := range e.chunks {
			locations[c.sum] = c.location
		}
	}
	return locations
}
