package snapshot

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"dormouse/internal/state/sink"
)

func TestAnyDamageIsDetectedAndNamed(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	n.write("raw", noise(1, 40))
	n.write("text", bytes.Repeat([]byte("dormouse "), 20))
	n.snapshot()
	want := describeTree(t, n.src.Dir)
	for _, key := range n.store.Keys() {
		sound := n.object(key)
		detected := func() {
			t.Helper()
			_, _, err := n.tryRestore("")
			if err != nil && strings.Contains(err.Error(), "upgrade dormouse") {
				return // the flipped bit was in the head's version
			}
			if err == nil { // it was one that zstd or JSON ignores
				equal(t, "restored", describeTree(t, n.restore("")), want)
				return
			}
			failsWith(t, err, ErrDamaged)
			mentions(t, err, key)
			equal(t, "passes for absent", errors.Is(err, sink.ErrNotFound), false)
		}
		for i := range sound {
			flipped := bytes.Clone(sound)
			flipped[i] ^= 1 << (i % 8)
			n.replace(key, flipped)
			detected()
		}
		for _, size := range []int{0, 1, len(sound) / 2, len(sound) - 1} {
			n.replace(key, sound[:size])
			detected()
		}
		if key != n.repo.Prefix+headName {
			check(t, n.store.Delete(t.Context(), key))
			detected()
		}
		n.replace(key, sound)
	}
	check(t, n.store.Delete(t.Context(), n.keys(packFolder)...))
	failsWith(t, n.repo.Export(t.Context(), n.index, io.Discard, nil), ErrDamaged)
}

func TestVerifyReportsARottenPack(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	n.write("raw", noise(1, 40))
	n.snapshot()
	report, err := n.repo.Verify(t.Context(), n.head, []ID{n.index.ID}, nil)
	check(t, err)
	check(t, report.Objects.Err())
	equal(t, "bytes", report.Bytes, 40)

	pack := n.keys(packFolder)[0]
	n.store.Rot(pack)
	report, err = n.repo.Verify(t.Context(), n.head, []ID{n.index.ID}, nil)
	check(t, err)
	failsWith(t, report.Objects[pack], ErrDamaged)
	failsWith(t, report.Snapshots[n.index.ID], ErrDamaged)
}

func TestAHeadOfAnotherOwnerOrFormatIsRefused(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	n.snapshot()
	other := n.repo
	other.Pool = "blog"
	_, err := other.Head(t.Context())
	mentions(t, err, `of pool "wiki"`)
	n.replace(n.repo.Prefix+headName, []byte(`{"format":2,"sha256":[]}`))
	_, err = n.repo.Head(t.Context())
	mentions(t, err, "upgrade dormouse")
}

func TestSweepDeletesNothingIfAManifestIsNotTheOneTheHeadNames(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	n.keep.Last = 1
	n.add(Summary{Reason: "a"})
	n.add(Summary{Reason: "b"})
	manifests, before := n.keys(manifestFolder), n.store.Keys()
	n.replace(manifests[1], n.object(manifests[0]))
	_, err := n.repo.Sweep(t.Context(), n.head)
	failsWith(t, err, ErrDamaged)
	equal(t, "objects", n.store.Keys(), before)
	_, err = n.repo.Promote(t.Context(), n.head, n.head.Current, Summary{}, n.keep)
	failsWith(t, err, ErrDamaged)
}

func TestDamageFoundWhileCompactingIsRepairedFromTheFiles(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	n.write("kept", noise(1, 1000))
	n.write("replaced", noise(2, 10_000))
	n.snapshot()
	check(t, n.store.Delete(t.Context(), n.keys(packFolder)...))
	n.write("replaced", nil)
	n.snapshot()
	n.verify()
}

func TestADamagedIndexIsRefused(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	n.add(Summary{Reason: "a"})
	path := filepath.Join(scratch(t), "index")
	_, err := ReadIndex(path)
	failsWith(t, err, fs.ErrNotExist)
	check(t, n.index.Write(path))
	sound, err := os.ReadFile(path)
	check(t, err)
	for _, data := range [][]byte{nil, sound[:len(sound)-1], make([]byte, len(sound))} {
		check(t, os.WriteFile(path, data, 0o600))
		_, err = ReadIndex(path)
		failsWith(t, err, ErrDamaged)
	}
}

// record writes numbers and texts as a manifest does, and bytes as they are.
func record(fields ...any) (b []byte) {
	for _, field := range fields {
		switch field := field.(type) {
		case kind:
			b = appendNumbers(b, field)
		case int:
			b = appendNumbers(b, field)
		case string:
			b = appendText(b, field)
		case []byte:
			b = append(b, field...)
		}
	}
	return b
}

func body(entries ...[]byte) []byte {
	return record(0, 0, 0, "", len(entries), slices.Concat(entries...))
}

// bodies returns a sound body of a manifest with one pack of 100 bytes, and unsound ones.
func bodies() (sound []byte, unsound map[string][]byte) {
	attributes, sum := record(0o755, 0, 0, 0, 0), make([]byte, 32)
	dir := func(depth int, name string) []byte { return record(kindDir, depth, name, attributes) }
	symlink := func(name, target string) []byte { return record(kindSymlink, 0, name, attributes, target) }
	file := func(size int, chunk ...any) []byte {
		return record(kindFile, 0, "f", attributes, size, 1, sum, record(chunk...))
	}
	nest := func(depth int, name string) (dirs [][]byte) {
		for i := range depth {
			dirs = append(dirs, dir(i, name))
		}
		return dirs
	}
	sound = body(dir(0, "a"), dir(1, "b"), file(20, 5, 0, 90, 10, 10), record(kindLink, 0, "g", 2), symlink("s", "/"))
	return sound, map[string][]byte{
		"dot dot":                 body(dir(0, "..")),
		"dot":                     body(dir(0, ".")),
		"no name":                 body(dir(0, "")),
		"a slash":                 body(dir(0, "/a")),
		"a NUL":                   body(dir(0, "a\x00")),
		"a long name":             body(dir(0, strings.Repeat("a", 256))),
		"a long path":             body(nest(17, strings.Repeat("a", 255))...),
		"too deep":                body(nest(maxDepth+1, "a")...),
		"no parent":               body(dir(1, "a")),
		"below a symlink":         body(symlink("a", "/"), dir(1, "b")),
		"a name twice":            body(symlink("a", "/"), dir(0, "a")),
		"out of order":            body(symlink("a", "/"), dir(0, "b"), dir(0, "a")),
		"no target":               body(symlink("a", "")),
		"a device":                body(record(kindOther, 0, "a", attributes)),
		"a type in the mode":      body(record(kindDir, 0, "a", 0o20644, 0, 0, 0, 0)),
		"a link to a symlink":     body(symlink("a", "/"), record(kindLink, 0, "b", 0)),
		"a link to itself":        body(record(kindLink, 0, "a", 0)),
		"no such pack":            body(file(10, 0, 1, 0, 10, 10)),
		"past the pack's end":     body(file(10, 0, 0, 91, 10, 10)),
		"past the file's end":     body(file(10, 1, 0, 0, 10, 10)),
		"an offset that wraps":    body(file(math.MaxInt64, math.MaxInt64, 0, 0, 10, 10)),
		"an empty chunk":          body(file(10, 0, 0, 0, 0, 0)),
		"a huge chunk":            body(file(1<<40, 0, 0, 0, 1<<30, 10)),
		"stored above its size":   body(file(10, 0, 0, 0, 10, 11)),
		"chunks that are not":     body(record(kindFile, 0, "f", attributes, 1<<40, maxChunks)),
		"huge notes":              record(0, 0, 0, 1<<40),
		"too many entries":        record(0, 0, 0, "", maxEntries+1),
		"more than it announces":  record(body(), dir(0, "a")),
		"fewer than it announces": sound[:len(sound)-1],
	}
}

func parsePlain(body []byte) (*Index, error) {
	return parseBody(bufio.NewReader(bytes.NewReader(body)), manifestFront{format: plainManifest, packs: []*pack{{name: objectName(0), size: 100}}})
}

func TestUnsoundManifestsAreRefused(t *testing.T) {
	t.Parallel()
	sound, unsound := bodies()
	_, err := parsePlain(sound)
	check(t, err)
	for name, body := range unsound {
		if _, err := parsePlain(body); err == nil {
			t.Errorf("%s: accepted", name)
		}
	}
	for _, name := range []string{"../../bob/.dormouse/wiki/packs/" + objectName(1), "1-" + strings.Repeat("a/", 11) + "aa", ""} {
		_, _, err = parseFront(record([]byte(manifestMagic), format, 1, name, 100, make([]byte, 32)))
		mentions(t, err, "not the name of a pack")
	}
}

func TestAChunkThatExpandsPastItsSizeIsDamage(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	n.write("zeros", make([]byte, 30_000))
	n.snapshot()
	n.index.entries[0].chunks[0].size = 1000
	failsWith(t, n.repo.Restore(t.Context(), n.index, filepath.Join(scratch(t), "new"), nil), ErrDamaged)
}
