package tarball

import (
	"archive/tar"
	"bytes"
	"errors"
	"io"
	"maps"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"dormouse/internal/state/sparse"
	"dormouse/internal/state/xattr"
	"dormouse/internal/testenv"
)

func same[T any](t *testing.T, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("(-want +got)\n%s", diff)
	}
}

// file is what an archive holds under one name. Bytes has those that are not zero, by their offsets.
type file struct {
	Header Header
	Size   int64
	Bytes  map[int64]byte
}

func readAll(r io.Reader) (map[string]file, error) {
	files, archive := map[string]file{}, NewReader(r)
	for {
		h, content, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return files, nil
		} else if err != nil {
			return nil, err
		}
		f := file{Header: h, Bytes: map[int64]byte{}}
		if h.Type == tar.TypeReg {
			f.Size, err = content.Each(func(offset int64, data []byte) error {
				for i, b := range data {
					if b != 0 {
						f.Bytes[offset+int64(i)] = b
					}
				}
				return nil
			})
		}
		if err != nil {
			return nil, err
		}
		files[h.Name] = f
	}
}

// scattered has a byte at each of count places, step apart.
func scattered(count int, step int64) (extents []sparse.Extent, content map[int64]byte) {
	content = map[int64]byte{}
	for i := range int64(count) {
		extents = append(extents, sparse.Extent{Offset: i*step + 7, Length: 1})
		content[i*step+7] = byte(i%255 + 1)
	}
	return extents, content
}

func pack(tb testing.TB, f file, extents []sparse.Extent) []byte {
	tb.Helper()
	var stream bytes.Buffer
	w := NewWriter(&stream)
	testenv.Check(tb, w.Begin(f.Header, f.Size, extents))
	for _, e := range extents {
		testenv.Check(tb, w.WriteData(e.Offset, []byte{f.Bytes[e.Offset]}))
	}
	testenv.Check(tb, w.Begin(Header{Type: tar.TypeDir, Name: "last/", Exported: true}, 0, nil))
	testenv.Check(tb, w.Close())
	return stream.Bytes()
}

func TestSparseFilesComeBack(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		count      int
		step, size int64
	}{
		"all hole":              {0, 0, 1 << 60},
		"data at the end":       {2, 1 << 50, 1<<50 + 8},
		"more than a map holds": {maxExtents + 1, 2 * blockSize, 1 << 40},
	} {
		h := Header{Type: tar.TypeReg, Name: strings.Repeat("\xff/", 200) + "f", Mode: 0o4751, UID: 1 << 30, GID: 7, ModTime: time.Unix(-5, 25)}
		want := file{Header: h, Size: tc.size}
		var extents []sparse.Extent
		extents, want.Bytes = scattered(tc.count, tc.step)
		files, err := readAll(bytes.NewReader(pack(t, want, extents)))
		testenv.Check(t, err)
		got := files[h.Name]
		same(t, got.Header, h)
		if len(files) != 2 || got.Size != want.Size || !maps.Equal(got.Bytes, want.Bytes) {
			t.Errorf("%s: got %d entries, and a file of %d bytes with %d set", name, len(files), got.Size, len(got.Bytes))
		}
	}
}

func TestExportThatBreaksOffAnywhereIsNotTakenForWhole(t *testing.T) {
	t.Parallel()
	extents, content := scattered(2, 1<<20)
	whole := pack(t, file{Header{Type: tar.TypeReg, Name: "f", Exported: true}, 1 << 30, content}, extents)
	// A cut in the first entry's headers comes before anything says that this is an export.
	for end := 3 * blockSize; end < len(whole)-blockSize; end += blockSize / 2 {
		if _, err := readAll(bytes.NewReader(whole[:end])); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("cut at %d of %d: got %v", end, len(whole), err)
		}
	}
}

func TestSparseFilesOfGNUTarAreReadWithoutTheirHoles(t *testing.T) {
	t.Parallel()
	dir, long := t.TempDir(), strings.Repeat("n", 200)
	_, content := scattered(40, 1<<35)
	f, err := os.Create(dir + "/" + long)
	testenv.Check(t, err)
	for offset, b := range content {
		_, err := f.WriteAt([]byte{b}, offset)
		testenv.Check(t, err)
	}
	testenv.Check(t, errors.Join(f.Truncate(1<<41), f.Close(), os.WriteFile(dir+"/small", []byte{9}, 0o600)))
	for _, format := range []string{"--format=gnu", "--sparse-version=0.0", "--sparse-version=0.1", "--sparse-version=1.0"} {
		name := t.TempDir() + "/a.tar"
		testenv.Run(t, "tar", "--format=pax", format, "-Scf", name, "-C", dir, "small", long, "./small", "--hard-dereference")
		archive, err := os.ReadFile(name)
		testenv.Check(t, err)
		files, err := readAll(bytes.NewReader(archive))
		testenv.Check(t, err)
		same(t, []int64{files[long].Size, files["./small"].Size}, []int64{1 << 41, 1})
		same(t, files[long].Bytes, content)
	}
}

func TestACLsAreExchangedWithGNUTarAsText(t *testing.T) {
	t.Parallel()
	from, to, name := t.TempDir(), t.TempDir(), t.TempDir()+"/a.tar"
	testenv.Check(t, os.Mkdir(from+"/dir", 0o750))
	testenv.SetACL(t, from+"/dir", "u:root:rx,u:7000:w,g:7001:rwx,d:g:root:r")
	want, err := xattr.Path(from + "/dir").Read()
	testenv.Check(t, err)
	testenv.Run(t, "tar", "--acls", "-cf", name, "-C", from, "dir")
	archive, err := os.ReadFile(name)
	testenv.Check(t, err)
	files, err := readAll(bytes.NewReader(archive))
	testenv.Check(t, err)
	same(t, files["dir/"].Header.Xattrs, want)

	testenv.Check(t, os.WriteFile(name, pack(t, files["dir/"], nil), 0o600))
	testenv.Run(t, "tar", "--acls", "-xpf", name, "-C", to, "dir")
	same(t, testenv.Xattrs(t, to), testenv.Xattrs(t, from))
}

func FuzzReader(f *testing.F) {
	extents, content := scattered(3, 1<<20)
	f.Add(pack(f, file{Header{Type: tar.TypeReg, Name: "f"}, 1 << 30, content}, extents))
	f.Fuzz(func(t *testing.T, archive []byte) {
		files, _ := readAll(bytes.NewReader(archive))
		for name, got := range files {
			for offset := range got.Bytes {
				if offset < 0 || offset >= got.Size {
					t.Fatalf("%q has %d bytes, and data at %d", name, got.Size, offset)
				}
			}
		}
	})
}
