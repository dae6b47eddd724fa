package filewatch

import (
	"errors"
	"os"
	"syscall"
	"testing"
	"time"

	"dormouse/internal/testenv"
)

func date(t *testing.T, at time.Time, paths ...string) {
	t.Helper()
	for _, path := range paths {
		testenv.Check(t, os.Chtimes(path, at, at))
	}
}

func TestScanFindsTheNewestTimeThatHasPassed(t *testing.T) {
	dir, newest := tempDir(t, "a/\xff"), time.Unix(2000, 0)
	for _, name := range []string{"/a/\xff/newest", "/future"} {
		write(t, dir+name)
	}
	testenv.Check(t, syscall.Mkfifo(dir+"/pipe", 0o600))
	date(t, time.Unix(1000, 0), dir, dir+"/a", dir+"/a/\xff", dir+"/pipe")
	date(t, newest, dir+"/a/\xff/newest")
	date(t, time.Now().AddDate(1, 0, 0), dir+"/future")
	link := tempDir(t) + "/link"
	testenv.Check(t, os.Symlink(dir, link))
	r := newRig(t)
	for _, root := range []string{dir, link, dir + "/a/\xff/newest"} {
		if tree := r.watch(root, nil); !tree.Scan().Equal(newest) || !tree.Last().Equal(newest) {
			t.Errorf("%s was written at %s", root, tree.Last())
		}
	}
}

func TestScanFindsAWriteThroughMmap(t *testing.T) {
	dir, old := tempDir(t), time.Unix(1000, 0)
	write(t, dir+"/db")
	f, err := os.OpenFile(dir+"/db", os.O_RDWR, 0)
	testenv.Check(t, err)
	defer f.Close()
	mapped, err := syscall.Mmap(int(f.Fd()), 0, 1, syscall.PROT_WRITE, syscall.MAP_SHARED)
	testenv.Check(t, err)
	date(t, old, dir, dir+"/db")
	tree := newRig(t).watch(dir, nil)
	before := tree.Scan()
	mapped[0]++
	testenv.Check(t, errors.Join(f.Sync(), syscall.Munmap(mapped)))
	if after := tree.Scan(); !before.Equal(old) || !after.After(old) {
		t.Errorf("the time went from %s to %s", before, after)
	}
}

func TestVanishedDirectoryWarnsOnce(t *testing.T) {
	r, dir := newRig(t), tempDir(t)
	tree := r.watch(dir, nil)
	before := tree.Scan()
	testenv.Check(t, os.Remove(dir))
	tree.Scan()
	if tree.Scan().Before(before) || r.mentions("level=WARN") != 1 || r.mentions("dir="+dir) != 1 {
		t.Errorf("last written at %s, with %d warnings", tree.Last(), r.mentions("level=WARN"))
	}
}
