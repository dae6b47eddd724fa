package config

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"dormouse/internal/testenv"
)

// expectChangeLoaded looks as the server does, and checks the workloads, each as id=image.
func expectChangeLoaded(t *testing.T, f *Folder, want string) Faults {
	t.Helper()
	same(t, []bool{f.Changed(), f.Changed()}, []bool{false, true})
	faults := expectLoaded(t, f, want)
	same(t, f.Changed(), false)
	return faults
}

func expectLoaded(t *testing.T, f *Folder, want string) Faults {
	t.Helper()
	workloads, faults := f.Load()
	var got []string
	for _, w := range workloads {
		got = append(got, w.ID+"="+w.Container.Image)
	}
	same(t, strings.Join(got, " "), want)
	return faults
}

func folderWith(t *testing.T, name, text, want string) *Folder {
	t.Helper()
	f := &Folder{Dir: t.TempDir()}
	write(t, f.Dir, name, text)
	same(t, expectLoaded(t, f, want), nil)
	return f
}

func swapLink(t *testing.T, target, link string) {
	t.Helper()
	testenv.Check(t, os.Symlink(target, link+".new"))
	testenv.Check(t, os.Rename(link+".new", link))
}

func TestEveryReplacementIsPickedUp(t *testing.T) {
	// Each has one size and one time, as files from a package store do.
	fixed := func(dir, name, text string) string {
		name = write(t, dir, name, text)
		testenv.Check(t, os.Chtimes(name, time.Unix(1, 0), time.Unix(1, 0)))
		return name
	}
	for name, replace := range map[string]func(dir, text string){
		"in place":                func(dir, text string) { fixed(dir, "a.yaml", text) },
		"by rename":               func(dir, text string) { testenv.Check(t, os.Rename(fixed(dir, "a.tmp", text), dir+"/a.yaml")) },
		"by the file's symlink":   func(dir, text string) { swapLink(t, fixed(t.TempDir(), "b", text), dir+"/a.yaml") },
		"by the folder's symlink": func(dir, text string) { swapLink(t, filepath.Dir(fixed(t.TempDir(), "a.yaml", text)), dir) },
	} {
		t.Run(name, func(t *testing.T) {
			f := &Folder{Dir: filepath.Join(t.TempDir(), "link")}
			swapLink(t, t.TempDir(), f.Dir)
			expectLoaded(t, f, "")
			for i := range 4 {
				replace(f.Dir, fmt.Sprint("image: v", i))
				same(t, expectChangeLoaded(t, f, fmt.Sprint("a=v", i)), nil)
			}
		})
	}
}

func TestInvalidFileKeepsItsLastGoodVersion(t *testing.T) {
	f := folderWith(t, "a.yaml", "image: good", "a=good")
	for text, want := range map[string]string{"image: bad\npol: {}": "a.yaml:2: pol", "image: [": "not valid YAML", "": "no image"} {
		write(t, f.Dir, "a.yaml", text)
		faults := expectChangeLoaded(t, f, "a=good")
		mentions(t, faults, want)
		mentions(t, faults, "its last good version stays in force")
	}
	swapLink(t, "absent", f.Dir+"/a.yaml")
	mentions(t, expectChangeLoaded(t, f, "a=good"), "no such file")
	write(t, f.Dir, "absent", "image: better")
	same(t, expectChangeLoaded(t, f, "a=better"), nil)
}

func TestHalfWrittenFileIsNotLoaded(t *testing.T) {
	f := folderWith(t, "a.yaml", "image: old", "a=old")
	write(t, f.Dir, "b.yaml", "image: b")
	same(t, []bool{f.Changed(), f.Changed()}, []bool{false, true})
	write(t, f.Dir, "a.yaml", "image: n") // between Changed and Load
	expectLoaded(t, f, "a=old b=b")
	same(t, f.Changed(), false)
	write(t, f.Dir, "a.yaml", "image: new")
	expectChangeLoaded(t, f, "a=new b=b")
}

func TestDeletedFileEndsItsWorkload(t *testing.T) {
	f := folderWith(t, "a.yaml", "image: a", "a=a")
	testenv.Check(t, os.Rename(f.Dir+"/a.yaml", f.Dir+"/a.yaml~"))
	same(t, f.Changed(), false) // an editor may be about to write the new one
	write(t, f.Dir, "a.yaml", "image: b")
	expectChangeLoaded(t, f, "a=b")
	testenv.Check(t, os.RemoveAll(f.Dir))
	same(t, expectChangeLoaded(t, f, ""), nil)
}

func TestUnreadableFolderEndsNoWorkload(t *testing.T) {
	f := folderWith(t, "a.yaml", "image: a", "a=a")
	testenv.Check(t, os.RemoveAll(f.Dir))
	write(t, f.Dir, "", "a file")
	mentions(t, expectChangeLoaded(t, f, "a=a"), "name a folder")
}

func TestOnlyRegularYAMLFilesAreRead(t *testing.T) {
	f := folderWith(t, "a.YML", "image: a", "a=a")
	for _, name := range []string{".#a.yaml", "b.yaml.example", "README"} {
		write(t, f.Dir, name, "image: b")
	}
	testenv.Check(t, syscall.Mkfifo(f.Dir+"/pipe.yaml", 0o600))
	mentions(t, expectChangeLoaded(t, f, "a=a"), "pipe.yaml: this is not a regular file")
}

func TestFileIsLoadedOnceItsSeedExists(t *testing.T) {
	f := &Folder{Dir: t.TempDir()}
	write(t, f.Dir, "a.yaml", "image: a\nvolumes: {state: {seed: seed}}")
	mentions(t, expectChangeLoaded(t, f, ""), "the file is skipped")
	testenv.Check(t, os.Mkdir(f.Dir+"/seed", 0o700))
	same(t, f.Changed(), true)
	same(t, expectLoaded(t, f, "a=a"), nil)
}

func TestDuplicateNeverDisplacesAWorkload(t *testing.T) {
	for setting, want := range map[string]string{"id: m": "m.yaml has the id m too", "route: {header: T}": "m.yaml has the route * with T: {tenant} too"} {
		t.Run(setting, func(t *testing.T) {
			f := folderWith(t, "m.yaml", "image: first\n"+setting, "m=first")
			write(t, f.Dir, "m-copy.yaml", "image: copy\n"+setting)
			mentions(t, expectLoaded(t, &Folder{Dir: f.Dir}, "m=first"), want) // as after a restart
			write(t, f.Dir, "a.yaml", "image: new\n"+setting)
			mentions(t, expectChangeLoaded(t, f, "m=first"), "a.yaml: "+f.Dir+"/"+want)
		})
	}
}

func TestClashingEditWaitsUntilItsRouteIsFree(t *testing.T) {
	f := folderWith(t, "a.yaml", "image: 1\nroute: {header: A}", "a=1")
	write(t, f.Dir, "b.yaml", "image: 1\nroute: {header: B}")
	expectChangeLoaded(t, f, "a=1 b=1")
	write(t, f.Dir, "a.yaml", "image: 2\nroute: {header: B}")
	mentions(t, expectChangeLoaded(t, f, "a=1 b=1"), "its last good version stays in force")
	write(t, f.Dir, "b.yaml", "image: 2\nroute: {header: A}")
	same(t, expectChangeLoaded(t, f, "a=2 b=2"), nil)
}

func TestOtherDefaultsOrAnotherFolderAreTakenOn(t *testing.T) {
	f := folderWith(t, "a.yaml", "image: x", "a=x")
	same(t, f.Changed(), false)
	f.Defaults.IdleTimeout = time.Hour
	same(t, f.Changed(), true)
	workloads, _ := f.Load()
	same(t, workloads[0].Sleep.IdleTimeout, time.Hour)
	same(t, f.Changed(), false)

	f.Dir = t.TempDir()
	write(t, f.Dir, "b.yaml", "image: y")
	expectChangeLoaded(t, f, "b=y")
}
