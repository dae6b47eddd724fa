package snapshot

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"dormouse/internal/testenv/objects"
)

// FuzzManifest takes its input both as a whole manifest and as a body, since
// no mutation would get past the checksum.
func FuzzManifest(f *testing.F) {
	sound, unsound := bodies()
	f.Add(sound)
	for _, body := range unsound {
		f.Add(body)
	}
	x, err := parsePlain(sound)
	check(f, err)
	whole, _, err := x.encode()
	check(f, err)
	f.Add(whole)

	f.Fuzz(func(t *testing.T, data []byte) {
		x, err := parseManifest(data)
		if err != nil {
			if x, err = parsePlain(data); err != nil {
				return
			}
		}
		kinds := map[string]kind{"": kindDir}
		for _, e := range x.entries {
			dir, _ := splitPath(e.name)
			_, twice := kinds[e.name]
			if parent, ok := kinds[dir]; twice || !ok || parent != kindDir || !filepath.IsLocal(e.name) || filepath.Clean(e.name) != e.name {
				t.Fatalf("accepted %q", e.name)
			}
			kinds[e.name] = e.kind
		}
		encoded, _, err := x.encode()
		check(t, err)
		again, err := parseManifest(encoded)
		check(t, err)
		equal(t, "the same after a round trip", sameEntries(x.entries, again.entries) && x.Root == again.Root, true)
	})
}

// FuzzPack puts its input in the place of a pack. The reader either gives every
// chunk as it was written, or says which object is damaged.
func FuzzPack(f *testing.F) {
	// In the order of their names: stored as it is, compressed, a repeat, and a run.
	contents := [][]byte{noise(1, 40), prose(2, 300), prose(2, 300), make([]byte, 5000)}
	n := newTenant(f)
	for i, content := range contents {
		n.write(string(rune('a'+i)), content)
	}
	n.snapshot()
	key := n.keys(packFolder)[0]
	sound := n.object(key)
	compressor, err := newCompressor(nil)
	check(f, err)
	f.Add(sound)
	f.Add([]byte{})
	f.Add(sound[:len(sound)-1])
	f.Add(slices.Concat(sound, sound))
	f.Add(slices.Concat(contents[0], compressor.EncodeAll(make([]byte, 2*maxChunk), nil), sound))

	f.Fuzz(func(t *testing.T, data []byte) {
		repo := n.repo
		repo.Sink = &objects.Memory{}
		check(t, repo.Sink.Put(t.Context(), key, bytes.NewReader(data), int64(len(data))))
		got := make([][]byte, len(contents))
		err := repo.fetch(t.Context(), chunkRefs(n.index.entries), func(_ int, p chunkRef, _, chunk []byte) error {
			got[p.dest] = bytes.Clone(chunk)
			if !bytes.Equal(chunk, contents[p.dest]) {
				return errors.New("a wrong chunk was passed on")
			}
			return nil
		})
		if err == nil || bytes.HasPrefix(data, sound) {
			check(t, err)
			equal(t, "chunks", got, contents)
			return
		}
		failsWith(t, err, ErrDamaged)
		mentions(t, err, key)
	})
}

// FuzzHead gives its input the checksum of a head, since no mutation would get past that.
func FuzzHead(f *testing.F) {
	n := newTenant(f)
	n.write("a", prose(1, 100))
	n.snapshot()
	key := n.repo.Prefix + headName
	var sound headObject
	check(f, json.Unmarshal(n.object(key), &sound))
	manifest := n.keys(manifestFolder)[0]
	stored := n.object(manifest)
	f.Add(string(sound.Head))
	for _, change := range [][2]string{{`"name":"`, `"name":"../`}, {`"front":`, `"front":-`}, {`"size":`, `"size":9`}, {`"current":"`, `"current":"x`}} {
		f.Add(strings.Replace(string(sound.Head), change[0], change[1], 1))
	}

	f.Fuzz(func(t *testing.T, record string) {
		repo, store := n.repo, &objects.Memory{}
		repo.Sink = store
		head := fmt.Sprintf(`{"format":%d,"sha256":%q,"head":%s}`, format, digest([]byte(record)), record)
		check(t, store.Put(t.Context(), key, strings.NewReader(head), int64(len(head))))
		check(t, store.Put(t.Context(), manifest, bytes.NewReader(stored), int64(len(stored))))
		h, err := repo.Head(t.Context())
		if record == string(sound.Head) {
			check(t, err)
		}
		for _, s := range h.Snapshots {
			if name := s.manifest.Name; !filepath.IsLocal(name) || filepath.Base(name) != name {
				t.Fatalf("accepted the manifest %q", name)
			}
			if x, err := repo.LoadIndex(t.Context(), h, s.ID); err == nil {
				equal(t, "the same entries", sameEntries(x.entries, n.index.entries), true)
			}
		}
	})
}
