package snapshot

import (
	"archive/tar"
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/google/go-cmp/cmp"

	"dormouse/config"
	"dormouse/internal/testenv/objects"
)

// tester is what the helpers need of testing.T and rapid.T.
type tester interface {
	Helper()
	Context() context.Context
	Cleanup(func())
	Fatalf(format string, args ...any)
}

func check(t tester, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func equal[T any](t tester, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmp.AllowUnexported(Summary{})); diff != "" {
		t.Fatalf("%s (-want +got):\n%s", what, diff)
	}
}

func failsWith(t tester, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func mentions(t tester, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("got %v, want an error with %q", err, want)
	}
}

// scratch is like t.TempDir, but can remove read-only directories.
func scratch(t tester) string {
	dir, err := os.MkdirTemp("", "snapshot")
	check(t, err)
	t.Cleanup(func() {
		if os.RemoveAll(dir) == nil {
			return
		}
		check(t, filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
			if err == nil && d.IsDir() {
				err = os.Chmod(path, 0o700)
			}
			return err
		}))
		check(t, os.RemoveAll(dir))
	})
	return dir
}

func noise(seed uint8, size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

func prose(seed uint8, size int) []byte {
	b := noise(seed, size)
	for i := range b {
		b[i] = "dormouse\n"[b[i]%9]
	}
	return b
}

// tenant is a directory and its repository, with what a caller would remember of them.
type tenant struct {
	t     tester
	store *objects.Memory
	repo  Repo
	src   Source
	keep  config.Retention
	head  Head
	index *Index
}

func newTenant(t tester) *tenant {
	store := &objects.Memory{}
	return &tenant{
		t: t, store: store, keep: config.Retention{Last: 20},
		repo: Repo{Sink: store, Prefix: "ann/.dormouse/wiki/", Pool: "wiki", Tenant: "ann"},
		src:  Source{Dir: scratch(t), Staging: filepath.Join(scratch(t), "staging")},
	}
}

func (n *tenant) path(name string) string { return filepath.Join(n.src.Dir, name) }

func (n *tenant) write(name string, data []byte) {
	n.t.Helper()
	check(n.t, os.MkdirAll(filepath.Dir(n.path(name)), 0o755))
	check(n.t, os.WriteFile(n.path(name), data, 0o644))
}

// finish captures and commits, if there is a change.
func (n *tenant) finish(u *Upload, s Summary) (changed bool, err error) {
	if changed, err = u.Capture(n.t.Context(), n.src); err != nil || !changed {
		return false, err
	}
	head, index, err := u.Commit(n.t.Context(), s, n.keep)
	if err == nil {
		n.head, n.index = head, index
	}
	return true, err
}

func (n *tenant) begin() *Upload { return n.repo.Begin(n.head, n.index) }

func (n *tenant) snapshot() (changed bool) {
	n.t.Helper()
	changed, err := n.finish(n.begin(), Summary{})
	check(n.t, err)
	return changed
}

func (n *tenant) changes() int {
	n.t.Helper()
	changes, err := n.index.Changes(n.t.Context(), n.src)
	check(n.t, err)
	return changes
}

func (n *tenant) sweep() int64 {
	n.t.Helper()
	freed, err := n.repo.Sweep(n.t.Context(), n.head)
	check(n.t, err)
	return freed
}

// tryRestore restores a snapshot, or the current one, from nothing but the sink.
func (n *tenant) tryRestore(id ID) (dir string, x *Index, err error) {
	head, err := n.repo.Head(n.t.Context())
	if err != nil {
		return "", nil, err
	}
	if id == "" {
		id = head.Current
	}
	if x, err = n.repo.LoadIndex(n.t.Context(), head, id); err != nil {
		return "", nil, err
	}
	dir = filepath.Join(scratch(n.t), "restored")
	return dir, x, n.repo.Restore(n.t.Context(), x, dir, nil)
}

func (n *tenant) restore(id ID) string {
	n.t.Helper()
	dir, _, err := n.tryRestore(id)
	check(n.t, err)
	return dir
}

// verify checks that the current snapshot is the directory as it is now.
func (n *tenant) verify() {
	n.t.Helper()
	equal(n.t, "restored", describeTree(n.t, n.restore("")), describeTree(n.t, n.src.Dir))
}

func (n *tenant) keys(folder string) (keys []string) {
	for _, key := range n.store.Keys() {
		if strings.HasPrefix(key, n.repo.Prefix+folder) {
			keys = append(keys, key)
		}
	}
	return keys
}

// fact is all that a snapshot promises about a path.
type fact struct {
	Mode     fs.FileMode
	UID, GID int
	Modified time.Time
	Content  string
}

func factOf(info fs.FileInfo, uid, gid int) fact {
	f := fact{Mode: info.Mode(), UID: uid, GID: gid, Modified: info.ModTime()}
	if f.Mode.Type() == fs.ModeSymlink {
		f.Mode |= fs.ModePerm
	}
	return f
}

// describeTree describes a directory, and shares no code with a scan.
func describeTree(t tester, dir string) map[string]fact {
	t.Helper()
	facts, firsts := map[string]fact{}, map[uint64]string{}
	check(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err != nil || path == dir {
			return err
		}
		name, stat := path[len(dir)+1:], info.Sys().(*syscall.Stat_t)
		f := factOf(info, int(stat.Uid), int(stat.Gid))
		switch first, linked := firsts[stat.Ino]; {
		case linked:
			f.Content = "same as " + first
		case info.Mode().IsRegular():
			var data []byte
			data, err = os.ReadFile(path)
			f.Content, firsts[stat.Ino] = digest(data), name
		case info.Mode().Type() == fs.ModeSymlink:
			f.Content, err = os.Readlink(path)
		case !info.IsDir():
			return nil
		}
		facts[name] = f
		return err
	}))
	return facts
}

// describeExport is describeTree for the tar stream of an index.
func describeExport(t tester, r Repo, x *Index) map[string]fact {
	t.Helper()
	var stream bytes.Buffer
	seen, sums := map[string]checksum{}, map[string]checksum{}
	check(t, r.Export(t.Context(), x, &stream, func(name string, sum [32]byte) { seen[name] = sum }))
	facts, archive := map[string]fact{}, tar.NewReader(&stream)
	for {
		h, err := archive.Next()
		if errors.Is(err, io.EOF) {
			equal(t, "sums", seen, sums)
			return facts
		}
		check(t, err)
		f := factOf(h.FileInfo(), h.Uid, h.Gid)
		f.Content = h.Linkname
		switch h.Typeflag {
		case tar.TypeLink:
			f.Content, sums[h.Name] = "same as "+h.Linkname, sums[h.Linkname]
		case tar.TypeReg:
			data, err := io.ReadAll(archive)
			check(t, err)
			sums[h.Name] = sha256.Sum256(data)
			f.Content = fmt.Sprintf("%x", sums[h.Name])
		}
		facts[strings.TrimSuffix(h.Name, "/")] = f
	}
}

// waitForNextTick waits until the stamps of all that has been written can be trusted, and has the index take them.
func (n *tenant) waitForNextTick() {
	n.t.Helper()
	scanResult{root: entry{stamp: stamp{ctime: fileTime{sec: 1 << 40}}}}.waitForNextTick()
	n.changes()
}

// keepBusy has a file change during the next Capture's first pass, so that it must freeze.
func (n *tenant) keepBusy() {
	n.write("busy", []byte(randomHex(8)))
	var once sync.Once
	n.src.Progress = func(_, _ int64) { once.Do(func() { n.write("busy", []byte(randomHex(9))) }) }
}

func justRun(_ context.Context, whileFrozen func() error) error { return whileFrozen() }

func (n *tenant) object(key string) []byte {
	n.t.Helper()
	body, err := n.store.Open(n.t.Context(), key, 0, -1)
	check(n.t, err)
	defer body.Close()
	data, err := io.ReadAll(body)
	check(n.t, err)
	return data
}

func (n *tenant) replace(key string, data []byte) {
	n.t.Helper()
	check(n.t, n.store.Put(n.t.Context(), key, bytes.NewReader(data), int64(len(data))))
}
