package state

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/iotest"
)

func openFiles(t *testing.T) (f Files, dir string) {
	t.Helper()
	r := newDataDir(t)
	dir = r.claim("one")
	f, err := r.OpenFiles("one")
	check(t, err)
	t.Cleanup(func() { f.Close() })
	return f, dir
}

func (f Files) read(name string) (string, error) {
	file, err := f.Open(name)
	if err != nil {
		return "", err
	}
	defer file.Close()
	content, err := io.ReadAll(file)
	return string(content), err
}

func (f Files) write(name, content string) error {
	_, err := f.Write(name, strings.NewReader(content))
	return err
}

func TestWrittenFilesAreReadAndListed(t *testing.T) {
	f, dir := openFiles(t)
	check(t, f.write("b/c/\xff d", "old"), f.write("/b//c/./\xff d", "new"), f.write("a", ""), os.Symlink("/", dir+"/link"))
	content, err := f.read("b/c/\xff d")
	same(t, []any{content, err}, []any{"new", nil})
	_, err = f.read("absent/a")
	same(t, errors.Is(err, fs.ErrNotExist), true)
	link, err := f.Stat("link")
	check(t, err)
	same(t, link.Mode().Type(), fs.ModeSymlink)

	top, err := f.Open("")
	check(t, err)
	defer top.Close()
	entries, err := List(top)
	var got []string
	for _, entry := range entries {
		got = append(got, entry.Mode().String()[:1]+entry.Name())
	}
	same(t, []any{got, err}, []any{[]string{"-a", "db", "Llink"}, nil})
}

func TestWrittenFilesBelongToTheApp(t *testing.T) {
	f, dir := openFiles(t)
	uid, gid := os.Geteuid(), os.Getegid()
	want := map[string]access{"private": {Mode: 0o600, UID: uid, GID: gid}, "new/file": {Mode: 0o666, UID: uid, GID: gid}}
	check(t, os.Chmod(put(t, dir, "private")+"/private", 0o600))
	if uid == 0 {
		check(t, os.Chown(dir, 70, 71), os.Chown(dir+"/private", 72, 73))
		want = map[string]access{"private": {Mode: 0o600, UID: 72, GID: 73}, "new/file": {Mode: 0o644, UID: 70, GID: 71}}
	}
	for name := range want {
		info, err := f.Write(name, strings.NewReader("a"))
		check(t, err)
		same(t, accessOf(info), want[name])
	}
}

func TestFailedWriteKeepsTheOldFile(t *testing.T) {
	f, dir := openFiles(t)
	put(t, dir, "a=old")
	_, err := f.Write("a", io.MultiReader(strings.NewReader("half"), iotest.ErrReader(io.ErrUnexpectedEOF)))
	same(t, errors.Is(err, io.ErrUnexpectedEOF), true)
	wantFiles(t, dir, "a=old")
}

func TestBadPathsAreRefused(t *testing.T) {
	f, dir := openFiles(t)
	outside := put(t, t.TempDir(), "host=mine")
	put(t, dir, "d/a=real")
	check(t, os.Symlink(outside, dir+"/out"), os.Symlink(outside+"/host", dir+"/host"), os.Symlink("d", dir+"/in"), syscall.Mkfifo(dir+"/pipe", 0o600))
	for _, name := range []string{
		"..", "../../owner.json", "d/../d/a", "a\x00", "out", "out/host", "out/new/a", "host", "in/a", "pipe", "pipe/a", "d/a/b",
		strings.Repeat("n", maxName+1), strings.Repeat("a/", maxPath) + "a",
	} {
		if _, err := f.read(name); !errors.Is(err, ErrBadPath) {
			t.Errorf("reading %.20q gives %v", name, err)
		}
		if err := f.write(name, "new"); !errors.Is(err, ErrBadPath) {
			t.Errorf("writing %.20q gives %v", name, err)
		}
	}
	for _, name := range []string{"", "d", "new/"} {
		same(t, errors.Is(f.write(name, "new"), ErrBadPath), true)
	}
	wantFiles(t, dir, "d/a=real")
	wantFiles(t, outside, "host=mine")
}

func TestPathThatKeepsChangingNeitherLeadsOutNorBlocks(t *testing.T) {
	f, dir := openFiles(t)
	outside := put(t, t.TempDir(), "a=mine")
	put(t, dir, "dir/a=real", "file=real")
	check(t, os.Symlink(outside, dir+"/link"), syscall.Mkfifo(dir+"/pipe", 0o600))
	var app sync.WaitGroup
	var done atomic.Bool
	app.Go(func() {
		for !done.Load() {
			for _, name := range []string{"/dir", "/link", "/file", "/pipe"} {
				_, _ = os.Rename(dir+name, dir+"/x"), os.Rename(dir+"/x", dir+name) // our own writes get in the way
			}
		}
	})
	for i := range 3000 {
		for _, name := range []string{"x", "x/a"} {
			if content, _ := f.read(name); content == "mine" {
				t.Error("read a file outside")
			}
		}
		if i > 2900 {
			_ = f.write("x/a", "real") // most fail
		}
	}
	done.Store(true)
	app.Wait()
	wantFiles(t, outside, "a=mine")
}
