package state

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"

	"dormouse/config"
	"dormouse/internal/state/disk"
	"dormouse/internal/store"
	"dormouse/internal/testenv"
)

func same[T any](t *testing.T, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("(-want +got)\n%s", diff)
	}
}

// check fails at the first of several steps that did.
func check(t *testing.T, steps ...error) {
	t.Helper()
	testenv.Check(t, errors.Join(steps...))
}

// put writes files, each given as PATH=CONTENT.
func put(t *testing.T, dir string, files ...string) string {
	t.Helper()
	for _, file := range files {
		name, content, _ := strings.Cut(file, "=")
		path := filepath.Join(dir, name)
		check(t, os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(content), 0o644))
	}
	return dir
}

// describeTree returns the regular files under dir as put takes them, and a description of all that is there.
func describeTree(t *testing.T, dir string) (files string, all map[string]string) {
	t.Helper()
	all = map[string]string{}
	check(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err != nil {
			return ignoreMissing(err)
		}
		name, _ := filepath.Rel(dir, path)
		link, _ := os.Readlink(path)
		all[name] = fmt.Sprint(accessOf(info), link)
		if info.Mode().IsRegular() {
			content, err := os.ReadFile(path)
			files += fmt.Sprintf(" %s=%s", name, content)
			all[name] += fmt.Sprint(info.ModTime(), string(content))
			return err
		}
		return nil
	}))
	return strings.TrimSpace(files), all
}

func wantFiles(t *testing.T, dir, want string) {
	t.Helper()
	got, _ := describeTree(t, dir)
	same(t, got, want)
}

// dataDir is a data directory, and the tenant that a test is about.
type dataDir struct {
	Local
	t       *testing.T
	owner   Owner
	volumes []config.Volume
}

func newDataDir(t *testing.T) *dataDir {
	t.Helper()
	r := &dataDir{Local{t.TempDir()}, t, Owner{Pool: "p", Tenant: "acme", Provider: "docker"}, []config.Volume{{Name: "state"}, {Name: "secrets"}}}
	t.Cleanup(func() { check(t, disk.RemoveAll(r.Dir)) })
	return r
}

// warm makes a container, and returns its state directory.
func (r *dataDir) warm(id string) string {
	r.t.Helper()
	dirs, err := r.MakeVolumes(id, r.volumes)
	check(r.t, err)
	return dirs["state"]
}

func (r *dataDir) claim(id string) string {
	r.t.Helper()
	dir := r.warm(id)
	check(r.t, r.MoveIn(id, r.owner, r.volumes))
	return dir
}

func (r *dataDir) release(id string) {
	r.t.Helper()
	check(r.t, r.MoveOut(id), r.MoveOut(id), r.Discard(id), r.Discard(id)) // each may be repeated
	wantFiles(r.t, r.ContainerDir(id), "")
}

func TestFilesComeBackAsTheyWere(t *testing.T) {
	r, outside := newDataDir(t), put(t, t.TempDir(), "host=mine")
	dir := put(t, r.claim("one"), "private=a", "bin/run=b", "locked/in/c=c", ".hidden", "-a b\n%41=d", "caf\xe9/\xff=e", "owner.json", strings.Repeat("n", 255))
	check(t, os.Chmod(dir+"/private", 0o600), os.Chmod(dir+"/bin/run", 0o750|fs.ModeSetuid), os.Chmod(dir+"/locked", 0o555),
		os.Symlink(outside, dir+"/out"), os.Symlink("absent", dir+"/dangling"), syscall.Mkfifo(dir+"/pipe", 0o600), os.Chmod(dir, 0o700))
	if os.Geteuid() == 0 {
		check(t, os.Chown(dir, 70, 71), os.Chown(dir+"/private", 72, 73), os.Lchown(dir+"/out", 74, 75))
	}
	_, want := describeTree(t, dir)
	for _, ids := range [][2]string{{"one", "two"}, {"two", "three"}} {
		r.release(ids[0])
		mounted, _ := os.Stat(r.warm(ids[1]))
		_, got := describeTree(t, r.claim(ids[1]))
		same(t, got, want)
		now, _ := os.Stat(r.VolumeDir(ids[1], "state"))
		same(t, os.SameFile(mounted, now), true)
	}
	r.release("three")
	check(t, r.Forget(r.owner.Key()))
	wantFiles(t, r.Dir, "")
	wantFiles(t, outside, "host=mine")
}

func TestInterruptionAtAnyStepLosesNothing(t *testing.T) {
	// A restore and a save pass through the same states, in opposite order.
	for moved := range 4 {
		t.Run(fmt.Sprint(moved, " in the container"), func(t *testing.T) {
			r := newDataDir(t)
			cached, dir := put(t, r.cacheDir(r.owner.Key()).stateDir(), "0=a", "1/x=b", "2=c"), r.warm("one")
			check(t, r.SetOwner("one", r.owner))
			for i := range moved {
				check(t, os.Rename(fmt.Sprint(cached, "/", i), fmt.Sprint(dir, "/", i)))
			}
			put(t, r.ContainerDir("one"), "owner.json.new={")
			if r.Discard("one") == nil {
				t.Error("discarded a container that was not saved")
			}
			r.release("one")
			wantFiles(t, r.claim("two"), "0=a 1/x=b 2=c")
		})
	}
}

func TestTenantsFilesBeatThoseOfAWarmApp(t *testing.T) {
	r, outside := newDataDir(t), put(t, t.TempDir(), "host=mine")
	put(t, r.cacheDir(r.owner.Key()).stateDir(), "db=real", "link/a=real")
	put(t, r.warm("cut"), "db=blank")
	check(t, r.SetOwner("cut", r.owner)) // as far as its restore got
	r.release("cut")
	wantFiles(t, string(r.cacheDir(r.owner.Key())), "displaced/cut/db=blank state/db=real state/link/a=real")

	check(t, os.Symlink(outside, put(t, r.warm("one"), "db/dir=blank", "pid=1")+"/link"))
	wantFiles(t, r.claim("one"), "db=real link/a=real pid=1")
	wantFiles(t, outside, "host=mine")
}

func TestContainerIsRestoredOnlyOnce(t *testing.T) {
	r := newDataDir(t)
	r.volumes[0].Seed = put(t, t.TempDir(), "a=seed")
	dir := put(t, r.claim("one"), "a=real")
	for _, owner := range []Owner{r.owner, {Pool: "p", Tenant: "bob"}} {
		if r.MoveIn("one", owner, r.volumes) == nil {
			t.Errorf("restored it again for %s", owner.Tenant)
		}
	}
	owner, err := r.Owner("one")
	same(t, []any{owner, err}, []any{r.owner, nil})
	wantFiles(t, dir, "a=real")
}

func TestSeedsFillOnlyEmptyVolumes(t *testing.T) {
	r := newDataDir(t)
	r.volumes[0].Seed, r.volumes[1].Seed = put(t, t.TempDir(), "a=seed", "bin/run=x"), put(t, t.TempDir(), "key=k")
	check(t, os.Chmod(r.volumes[0].Seed+"/bin/run", 0o700), os.Symlink("a", r.volumes[0].Seed+"/link"))
	put(t, r.cacheDir(r.owner.Key()).stateDir()+".new", "half=of an interrupted seed")
	dir, want := r.warm("one"), access{Mode: 0o777, UID: os.Geteuid(), GID: os.Getegid()}
	if os.Geteuid() == 0 {
		check(t, os.Chown(dir, 70, 71))
		want = access{Mode: 0o700, UID: 70, GID: 71}
	}
	wantFiles(t, r.claim("one"), "a=seed bin/run=x")
	info, err := os.Stat(dir + "/bin/run")
	link, _ := os.Readlink(dir + "/link")
	check(t, err)
	got := accessOf(info)
	same(t, []any{got, link}, []any{want, "a"})

	check(t, os.RemoveAll(put(t, dir, "a=real")+"/bin"))
	r.release("one")
	wantFiles(t, r.claim("two"), "a=real")
	wantFiles(t, r.VolumeDir("two", "secrets"), "key=k")
}

func TestSeedThatFailsLeavesNothing(t *testing.T) {
	r := newDataDir(t)
	r.volumes[0].Seed = put(t, t.TempDir(), "a=seed")
	check(t, syscall.Mkfifo(r.volumes[0].Seed+"/pipe", 0o600))
	r.warm("one")
	if r.MoveIn("one", r.owner, r.volumes) == nil {
		t.Error("began on half a seed")
	}
	r.release("one")
	wantFiles(t, r.Dir, "")
}

func TestFilesWithADamagedRecordAreKept(t *testing.T) {
	for _, record := range []string{"", "{", "null", `{"tenant":"acme"}`, `{"pool":"p"}`} {
		r := newDataDir(t)
		put(t, r.claim("one"), "a=real")
		put(t, r.ContainerDir("one"), "owner.json="+record)
		for _, err := range []error{r.MoveOut("one"), r.Discard("one"), r.MoveIn("one", r.owner, r.volumes)} {
			if !errors.Is(err, ErrBadRecord) {
				t.Errorf("%q gives %v", record, err)
			}
		}
		path, err := r.SetAside("one")
		check(t, err)
		wantFiles(t, path+"/volumes", "state/a=real")
	}
}

func TestOnlyAContainerIsListedOrDiscarded(t *testing.T) {
	r := newDataDir(t)
	put(t, r.claim("one"), "a=real")
	put(t, r.ContainerDir(""), ".DS_Store")
	for _, id := range []string{"", ".", "..", "one/volumes"} {
		if r.Discard(id) == nil {
			t.Errorf("discarded %q", id)
		}
	}
	ids, err := r.Containers()
	same(t, []any{ids, err}, []any{[]string{"one"}, nil})
	wantFiles(t, r.VolumeDir("one", "state"), "a=real")
}

func TestAnyIDGetsACacheDirectoryOfItsOwn(t *testing.T) {
	r, want := newDataDir(t), map[store.Key]bool{}
	for i, id := range []string{"acme", "Acme", "%41cme", ".", "..", "../acme", "a/b", "a\x00", "é", strings.Repeat("A", 63)} {
		r.owner = Owner{Pool: id, Tenant: id}
		wantFiles(t, put(t, r.claim(fmt.Sprint(i)), fmt.Sprint(i)), fmt.Sprint(i, "="))
		r.release(fmt.Sprint(i))
		want[r.owner.Key()] = true
	}
	put(t, r.tenantsDir(), "notes", "acme/notes", "acme/Not Ours/a")
	put(t, r.Dir, "scratch/interrupted/a")
	check(t, r.Forget(store.Key{Pool: "acme"}), r.Forget(store.Key{}), r.Forget(r.owner.Key()), r.emptyScratch())
	delete(want, r.owner.Key())

	keys, err := r.Tenants()
	got := map[store.Key]bool{}
	for _, key := range keys {
		got[key] = true
	}
	same(t, []any{got, err}, []any{want, nil})
	wantFiles(t, r.scratchDir(), "")
}
