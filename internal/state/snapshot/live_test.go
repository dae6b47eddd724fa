package snapshot

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/internal/state/disk"

	"golang.org/x/sys/unix"
	_ "modernc.org/sqlite"
)

// needStamps skips a test where no stamp is ever trusted.
func needStamps(t *testing.T, n *tenant) {
	t.Helper()
	tree, err := openTree(n.src)
	check(t, err)
	defer tree.close()
	if tree.fs.hidesMmapWrites() {
		t.Skip("the temporary directory is in memory")
	}
}

// mount mounts a filesystem until the test ends, or skips the test.
func mount(t *testing.T, kind, options string) string {
	t.Helper()
	dir := scratch(t)
	if out, err := exec.Command("mount", "-t", kind, "-o", options, kind, dir).CombinedOutput(); err != nil {
		t.Skipf("cannot mount %s: %s", kind, out)
	}
	t.Cleanup(func() { check(t, unix.Unmount(dir, 0)) })
	return dir
}

// timeFreeze wraps the source's Freeze, and returns where it records how long its last call took.
func (n *tenant) timeFreeze() *time.Duration {
	took, freeze := new(time.Duration), n.src.Freeze
	n.src.Freeze = func(ctx context.Context, whileFrozen func() error) error {
		defer func(began time.Time) { *took = time.Since(began) }(time.Now())
		return freeze(ctx, whileFrozen)
	}
	return took
}

func TestATreeThatDoesNotChangeIsNotFrozen(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	needStamps(t, n)
	n.src.Freeze = func(context.Context, func() error) error { return errors.New("frozen") }
	for i := range uint8(3) {
		n.write("dir/just written", noise(i, 100_000))
		frozen := n.timeFreeze()
		_, err := n.finish(n.begin(), Summary{})
		check(t, err)
		equal(t, "frozen", *frozen, 0)
		n.verify()
	}
}

func TestOnlyWhatChangedSinceTheFirstPassIsStaged(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	needStamps(t, n)
	n.write("quiet", noise(1, 1<<20))
	n.keepBusy()
	var asked int64
	n.src.Room = func(bytes int64) bool { asked = bytes; return true }
	n.src.Freeze = func(_ context.Context, whileFrozen func() error) error {
		n.store.SetFault(func(_, _ string) error { return errors.New("the sink was used in the freeze") })
		defer n.store.SetFault(nil)
		err := whileFrozen()
		equal(t, "staged", len(describeTree(t, n.src.Staging)), 1)
		return err
	}
	frozen := n.timeFreeze()
	_, err := n.finish(n.begin(), Summary{})
	check(t, err)
	equal(t, "room asked for", asked, 18)
	equal(t, "was frozen", *frozen > 0, true)
	_, err = os.Stat(n.src.Staging)
	failsWith(t, err, os.ErrNotExist)
	n.verify()
}

func TestANameThatComesAndGoesCallsForAFreeze(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"journal", "dir/journal"} {
		n := newTenant(t)
		n.write("dir/file", []byte("x"))
		dir, err := os.Stat(n.path("dir"))
		check(t, err)
		n.src.Progress = func(_, _ int64) {
			n.write(name, nil)
			check(t, errors.Join(os.Remove(n.path(name)), os.Chtimes(n.path("dir"), time.Time{}, dir.ModTime())))
		}
		refusal := errors.New("cannot pause")
		n.src.Freeze = func(context.Context, func() error) error { return refusal }
		_, err = n.finish(n.begin(), Summary{})
		failsWith(t, err, refusal)
	}
}

func TestAFullDiskKeepsNothingOutOfTheSink(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	disk := mount(t, "tmpfs", "size=3m")
	n.src.Dir, n.src.Staging = filepath.Join(disk, "state"), filepath.Join(disk, "staging")
	n.write("a fits twice", noise(1, 100_000))
	n.write("b does not", noise(2, 2<<20))
	n.write("c", noise(3, 100_000))
	n.src.Freeze = justRun
	n.snapshot()
	n.verify()
}

func TestAFreezeThatWaitsForTheSinkIsBounded(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		n := newTenant(t)
		n.keepBusy()
		n.src.Room = func(int64) bool { return false }
		n.src.Freeze = func(_ context.Context, whileFrozen func() error) error {
			n.write("large", noise(1, (maxUploads+1)*packSize))
			hung := make(chan struct{})
			defer close(hung)
			n.store.SetFault(func(_, _ string) error { <-hung; return nil })
			return whileFrozen()
		}
		frozen := n.timeFreeze()
		_, err := n.begin().Capture(t.Context(), n.src)
		mentions(t, err, "free some disk space")
		equal(t, "frozen", *frozen, maxFreeze)
	})
}

func TestWritesThroughMmapAreNoticed(t *testing.T) {
	t.Parallel()
	if runtime.GOOS != "linux" {
		t.Skip("this is how Linux tracks dirty pages")
	}
	places := map[string]func(*testing.T) string{
		"disk":  func(t *testing.T) string { t.Helper(); return scratch(t) },
		"tmpfs": func(t *testing.T) string { t.Helper(); return mount(t, "tmpfs", "size=8m") },
		"overlay": func(t *testing.T) string {
			t.Helper()
			needStamps(t, newTenant(t))
			return mount(t, "overlay", fmt.Sprintf("lowerdir=%s,upperdir=%s,workdir=%s", scratch(t), scratch(t), scratch(t)))
		},
	}
	for name, place := range places {
		for _, others := range []int{0, maxFilesSyncedSingly} {
			t.Run(fmt.Sprint(name, " beside ", others), func(t *testing.T) {
				n := newTenant(t)
				n.src.Dir = place(t)
				for i := range others {
					n.write(fmt.Sprint(i), []byte("x"))
				}
				n.write("mapped", make([]byte, 8192))
				f, err := os.OpenFile(n.path("mapped"), os.O_RDWR, 0)
				check(t, err)
				defer f.Close()
				memory, err := unix.Mmap(int(f.Fd()), 0, 8192, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
				check(t, err)
				defer func() { check(t, unix.Munmap(memory)) }()

				// The app runs, is paused, and runs again. Each write finds the page dirty from the last.
				for _, freeze := range []func(context.Context, func() error) error{justRun, justRun, nil, justRun} {
					memory[0]++
					n.src.Freeze = freeze
					equal(t, "changes", n.changes() > 0, true)
					n.waitForNextTick()
					equal(t, "changed", n.snapshot(), true)
					equal(t, "exported", describeExport(t, n.repo, n.index), describeTree(t, n.src.Dir))
				}
			})
		}
	}
}

// TestMain lets the tests start a database writer as a process of its own, which can be stopped.
func TestMain(m *testing.M) {
	if path := os.Getenv("SNAPSHOT_TEST_DATABASE"); path != "" {
		fmt.Fprintln(os.Stderr, writeForever(path))
		os.Exit(1)
	}
	os.Exit(m.Run())
}

// writeForever adds rows, with a count beside them, and a byte to standard
// output after each commit. It ends with its parent.
func writeForever(path string) error {
	db, err := sql.Open("sqlite", path+"?_pragma=journal_mode(wal)&_pragma=synchronous(off)&_pragma=wal_autocheckpoint(20)")
	if err != nil {
		return err
	}
	_, err = db.Exec(`create table item (data blob); create index by_data on item (data); create table total as select 0 as n`)
	for parent := os.Getppid(); err == nil && os.Getppid() == parent; {
		if _, err = db.Exec(`begin; insert into item values (randomblob(100)); update total set n = n + 1; commit`); err == nil {
			_, err = os.Stdout.WriteString(".")
		}
	}
	return err
}

func TestSQLiteUnderConstantWritesRestoresWholeFromEverySnapshot(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	commits, err := os.Create(filepath.Join(scratch(t), "commits"))
	check(t, err)
	defer commits.Close()
	app := exec.Command(os.Args[0])
	app.Env, app.Stdout, app.Stderr = append(os.Environ(), "SNAPSHOT_TEST_DATABASE="+n.path("app.db")), commits, os.Stderr
	check(t, app.Start())
	defer app.Wait()         //nolint:errcheck // it was killed
	defer app.Process.Kill() //nolint:errcheck // or has failed, and said why

	n.src.Freeze = func(_ context.Context, whileFrozen func() error) error {
		check(t, app.Process.Signal(syscall.SIGSTOP))
		_, err := disk.IgnoringEINTR(func() (int, error) { return syscall.Wait4(app.Process.Pid, nil, syscall.WUNTRACED, nil) })
		return errors.Join(err, whileFrozen(), app.Process.Signal(syscall.SIGCONT))
	}
	countCommits := func() int64 {
		info, err := commits.Stat()
		check(t, err)
		return info.Size()
	}
	before := map[ID]int64{}
	for i := range 10 {
		// Counted from now: those that came during the last snapshot may all be in it.
		committed := countCommits()
		for last, start := committed, time.Now(); committed < last+20; committed = countCommits() {
			if time.Since(start) > time.Minute {
				t.Fatal("the writer has stopped")
			}
			time.Sleep(time.Millisecond)
		}
		n.src.Room = func(int64) bool { return i%3 != 0 }
		equal(t, "changed", n.snapshot(), true)
		before[n.head.Current] = committed
	}
	check(t, app.Process.Kill())

	for id, committed := range before {
		db, err := sql.Open("sqlite", filepath.Join(n.restore(id), "app.db"))
		check(t, err)
		var verdict string
		var rows, total int64
		check(t, db.QueryRow(`select (select * from pragma_integrity_check), (select count(*) from item), n from total`).Scan(&verdict, &rows, &total))
		check(t, db.Close())
		if !strings.EqualFold(verdict, "ok") || rows != total || rows < committed {
			t.Errorf("%s: integrity %q, %d rows counted as %d, after %d commits", id, verdict, rows, total, committed)
		}
	}
}
