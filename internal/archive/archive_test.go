package archive

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/iotest"

	"github.com/google/go-cmp/cmp"

	"dormouse/internal/state/disk"
	"dormouse/internal/testenv"
)

// newDir is t.TempDir for one that may get read-only directories.
func newDir(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	t.Cleanup(func() { testenv.Check(t, disk.RemoveAll(dir)) })
	return dir
}

// describeTree describes all that is below dir.
func describeTree(t *testing.T, dir string) map[string]string {
	t.Helper()
	all := map[string]string{}
	testenv.Check(t, walk(dir, func(path, name string, info fs.FileInfo) (err error) {
		var content []byte
		if info.Mode().IsRegular() {
			content, err = os.ReadFile(path)
		}
		if all[name], _ = os.Readlink(path); all[name] == "" {
			all[name] = fmt.Sprintf("%s %s %q", info.Mode(), info.ModTime(), bytes.ReplaceAll(content, make([]byte, 4096), []byte("…")))
		}
		return err
	}))
	return all
}

func stream(t *testing.T, headers ...tar.Header) *bytes.Buffer {
	t.Helper()
	var b bytes.Buffer
	w := tar.NewWriter(&b)
	for _, h := range headers {
		testenv.Check(t, w.WriteHeader(&h))
		_, err := w.Write(bytes.Repeat([]byte("x"), int(h.Size)))
		testenv.Check(t, err)
	}
	testenv.Check(t, w.Close())
	return &b
}

func TestDirectoryComesBackAsItWas(t *testing.T) {
	const hole = 4 << 20
	from, to, long := newDir(t), newDir(t), strings.Repeat("n", 255)
	testenv.Check(t, errors.Join(
		os.MkdirAll(from+"/locked/empty", 0o750), os.WriteFile(from+"/locked/caf\xe9", []byte("a"), 0o600), os.Chmod(from+"/locked", 0o555),
		os.WriteFile(from+"/"+long, []byte("bc"), 0o755), os.WriteFile(from+"/sparse", nil, 0o644), os.Truncate(from+"/sparse", hole),
		os.Symlink("../absent", from+"/dangling"), os.Symlink("locked", from+"/link")))
	if size, err := Size(from); size != 3 || err != nil {
		t.Errorf("Size = %d, %v; want %d", size, err, 3)
	}

	var packed bytes.Buffer
	testenv.Check(t, Pack(&packed, from))
	if unprivileged, err := Unpack(&packed, to); unprivileged != 0 || err != nil {
		t.Errorf("Unpack = %d, %v; want 0", unprivileged, err)
	}
	if diff := cmp.Diff(describeTree(t, from), describeTree(t, to)); diff != "" {
		t.Errorf("(-want +got)\n%s", diff)
	}
	var stat syscall.Stat_t
	if err := syscall.Stat(to+"/sparse", &stat); err != nil || stat.Blocks*512 >= hole {
		t.Errorf("the hole takes %d blocks: %v", stat.Blocks, err)
	}
}

func TestUnpackStaysInItsDirectory(t *testing.T) {
	outside := t.TempDir()
	mine := filepath.Join(outside, "mine")
	testenv.Check(t, os.WriteFile(mine, []byte("mine"), 0o600))
	before, up := describeTree(t, outside), "../"+filepath.Base(outside)
	link := func(target string) tar.Header {
		return tar.Header{Typeflag: tar.TypeSymlink, Name: "link", Linkname: target}
	}
	for name, headers := range map[string][]tar.Header{
		"a path upwards":            {{Name: up + "/new", Size: 1}},
		"an absolute path":          {{Name: outside + "/new", Size: 1}},
		"through a symlink":         {link(up), {Name: "link/new", Size: 1}},
		"through an absolute one":   {link(outside), {Name: "link/new", Size: 1}},
		"a file over a symlink":     {link(mine), {Name: "link", Size: 1}},
		"a directory over one":      {link(up), {Typeflag: tar.TypeDir, Name: "link", Mode: 0o777}},
		"a hard link to the parent": {{Typeflag: tar.TypeLink, Name: "copy", Linkname: up + "/mine"}},
		"a FIFO":                    {{Typeflag: tar.TypeFifo, Name: "pipe"}},
	} {
		if _, err := Unpack(stream(t, headers...), t.TempDir()); err == nil {
			t.Errorf("%s is not refused", name)
		}
		if diff := cmp.Diff(before, describeTree(t, outside)); diff != "" {
			t.Fatalf("%s has changed the outside:\n%s", name, diff)
		}
	}
}

func TestUnpackLinksFilesAndMakesNoneSetUserID(t *testing.T) {
	dir := t.TempDir()
	_, err := Unpack(stream(t, tar.Header{Name: "run", Mode: 0o6755}, tar.Header{Typeflag: tar.TypeLink, Name: "again", Linkname: "run"}), dir)
	first, firstErr := os.Stat(dir + "/run")
	second, secondErr := os.Stat(dir + "/again")
	testenv.Check(t, errors.Join(err, firstErr, secondErr))
	if first.Mode() != 0o755 || !os.SameFile(first, second) {
		t.Errorf("the mode is %s, and the two are one file: %t", first.Mode(), os.SameFile(first, second))
	}
}

func TestUnpackTakesNoPartForTheWhole(t *testing.T) {
	whole, late := stream(t, tar.Header{Name: "a", Size: 2000}).Bytes(), errors.New("told at the very end")
	for want, r := range map[error]io.Reader{
		io.ErrUnexpectedEOF: bytes.NewReader(whole[:1000]),
		late:                io.MultiReader(bytes.NewReader(whole), iotest.ErrReader(late)),
	} {
		if _, err := Unpack(r, t.TempDir()); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}
