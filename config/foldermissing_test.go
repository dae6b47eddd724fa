package config

import (
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/internal/testenv"
)

// awaitingFolder has the workload a, behind a symlink.
func awaitingFolder(t *testing.T, text string) *Folder {
	t.Helper()
	f := &Folder{Dir: filepath.Join(t.TempDir(), "link"), AwaitMissing: true}
	swapLink(t, t.TempDir(), f.Dir)
	testenv.Check(t, os.Mkdir(f.Dir+"/seed", 0o700))
	write(t, f.Dir, "a.yaml", "image: a\n"+text)
	same(t, expectLoaded(t, f, "a=a"), nil)
	return f
}

// moveAway renames a path, and returns what puts it back.
func moveAway(t *testing.T, path string) (back func()) {
	t.Helper()
	testenv.Check(t, os.Rename(path, path+".away"))
	return func() {
		testenv.Check(t, os.RemoveAll(path))
		testenv.Check(t, os.Rename(path+".away", path))
	}
}

func TestWorkloadsThatAreMissingForAWhileAreWaitedFor(t *testing.T) {
	for name, tc := range map[string]struct {
		path    string
		replace func(t *testing.T, path string)
		lasts   time.Duration
	}{
		"the file":              {"a.yaml", func(*testing.T, string) {}, fileGrace},
		"the folder":            {"", func(*testing.T, string) {}, 0},
		"a file in its place":   {"", func(t *testing.T, path string) { t.Helper(); write(t, path, "", "") }, 0},
		"a symlink to nothing":  {"", func(t *testing.T, path string) { t.Helper(); swapLink(t, "absent", path) }, 0},
		"an empty one in place": {"", func(t *testing.T, path string) { t.Helper(); swapLink(t, t.TempDir(), path) }, emptyFolderGrace},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				f := awaitingFolder(t, "")
				path := filepath.Join(f.Dir, tc.path)
				back := moveAway(t, path)
				tc.replace(t, path)
				mentions(t, expectChangeLoaded(t, f, "a=a"), "stays in force")
				restarted := &Folder{Dir: f.Dir, AwaitMissing: true, LastGood: f.LastGood}
				mentions(t, expectLoaded(t, restarted, "a=a"), "stays in force")
				time.Sleep(max(tc.lasts, fileGrace) - time.Second)
				same(t, f.Changed(), false)
				back()
				same(t, expectChangeLoaded(t, f, "a=a"), nil)
				same(t, expectChangeLoaded(t, restarted, "a=a"), nil)

				moveAway(t, path)
				tc.replace(t, path)
				expectChangeLoaded(t, f, "a=a")
				if tc.lasts == 0 {
					time.Sleep(24 * time.Hour)
					same(t, []bool{f.Changed(), f.Changed()}, []bool{false, false})
				} else {
					time.Sleep(tc.lasts)
					same(t, expectChangeLoaded(t, f, ""), nil)
				}
			})
		})
	}
}

func TestRenamedFileIsNotWaitedFor(t *testing.T) {
	f := awaitingFolder(t, "id: a")
	testenv.Check(t, os.Remove(f.Dir+"/a.yaml"))
	write(t, f.Dir, "b.yaml", "image: new\nid: a")
	same(t, []bool{f.Changed(), f.Changed()}, []bool{false, true})
	same(t, expectLoaded(t, f, "a=new"), nil)
}

func TestStartWaitsForAFolderThatHasASeed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := awaitingFolder(t, "volumes: {state: {seed: seed}}")
		time.AfterFunc(fileGrace/2, moveAway(t, f.Dir))
		same(t, expectLoaded(t, &Folder{Dir: f.Dir, AwaitMissing: true, LastGood: f.LastGood}, "a=a"), nil)
	})
}
