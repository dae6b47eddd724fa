package sink_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sync/errgroup"

	"dormouse/config"
	"dormouse/internal/state/sink"
	"dormouse/internal/testenv"
)

// wantTree checks what is below dir, with a slash after each directory.
func wantTree(t *testing.T, dir, want string) {
	t.Helper()
	var names []string
	testenv.Check(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			name += "/"
		}
		names = append(names, name)
		return err
	}))
	if got := strings.Join(names[1:], " "); got != want {
		t.Errorf("the directory holds %q, want %q", got, want)
	}
}

func TestADirectoryIsMadePrivateAtTheFirstWrite(t *testing.T) {
	top := t.TempDir()
	s := sink.New(config.Sink{Type: config.DirSink, Path: top + "/sink/", Prefix: "ignored/"})
	wantKeys(t, s.List(t.Context(), ""))
	testenv.Check(t, s.Delete(t.Context(), "a/b"))
	wantTree(t, top, "")

	fill(t, s, "a/b")
	wantTree(t, top, "sink/ sink/a/ sink/a/b")
	for name, want := range map[string]fs.FileMode{"sink": 0o700, "sink/a": 0o700, "sink/a/b": 0o600} {
		if info, err := os.Stat(filepath.Join(top, name)); err != nil || info.Mode().Perm() != want {
			t.Errorf("%s is %v, %v; want %v", name, info, err, want)
		}
	}
	testenv.Check(t, s.Delete(t.Context(), "a/b"))
	wantTree(t, top, "sink/")
}

func TestAnUnusableDirectoryIsNotAnEmptyOne(t *testing.T) {
	top := t.TempDir()
	testenv.Check(t, os.WriteFile(top+"/file", nil, 0o600))
	testenv.Check(t, os.Symlink(top+"/unmounted", top+"/link"))
	for _, tc := range [][2]string{{"file", "a"}, {"file/sink", "a"}, {".", "file/a"}, {"link", "a"}, {"link/sink", "a"}} {
		t.Run(tc[0]+" "+tc[1], func(t *testing.T) {
			wantAllToFail(t, tryAll(t.Context(), sink.Dir(filepath.Join(top, tc[0])), tc[1]), sink.ErrUnavailable, top)
		})
	}
	wantTree(t, top, "file link")
}

func TestAForbiddenDirectoryIsNotAnEmptyOne(t *testing.T) {
	dir := t.TempDir()
	testenv.Check(t, os.Chmod(dir, 0))
	defer os.Chmod(dir, 0o700) //nolint:errcheck // removing it would then fail
	asRoot := os.Geteuid() == 0
	if asRoot {
		testenv.Check(t, syscall.Seteuid(65534))
	}
	errs := tryAll(t.Context(), sink.Dir(dir), "a")
	if asRoot {
		testenv.Check(t, syscall.Seteuid(0))
	}
	wantAllToFail(t, errs, sink.ErrUnavailable, "permission denied")
}

func TestSymlinksDoNotLeadOutOfTheDirectory(t *testing.T) {
	dir, outside := t.TempDir(), t.TempDir()
	fill(t, sink.Dir(outside), "secret", "a/below")
	testenv.Check(t, os.Symlink(outside, dir+"/absolute"))
	testenv.Check(t, os.Symlink("../"+filepath.Base(outside), dir+"/relative"))
	testenv.Check(t, os.Symlink(outside+"/secret", dir+"/leaf"))
	s := sink.Dir(dir)
	for _, key := range []string{"absolute/secret", "relative/secret", "relative/a"} {
		wantAllToFail(t, tryAll(t.Context(), s, key), sink.ErrUnavailable)
	}
	_, _, err := s.Load(t.Context(), "leaf")
	wantError(t, err, sink.ErrUnavailable, "symlinks are not followed")
	fill(t, s, "leaf")
	wantKeys(t, s.List(t.Context(), ""), "leaf")
	wantTree(t, outside, "a/ a/below secret")
	wantContent(t, sink.Dir(outside), "secret", "secret")
}

func TestAFIFOIsNoObjectAndHoldsNothingUp(t *testing.T) {
	dir := t.TempDir()
	testenv.Check(t, syscall.Mkfifo(dir+"/fifo", 0o600))
	s := sink.Dir(dir)
	wantKeys(t, s.List(t.Context(), ""))
	_, err := s.Open(t.Context(), "fifo", 0, -1)
	wantError(t, err, sink.ErrUnavailable, "not a regular file")
	wantAllToFail(t, tryAll(t.Context(), s, "fifo/a"), sink.ErrUnavailable)
	wantAllToFail(t, tryAll(t.Context(), sink.Dir(dir+"/fifo"), "a"), sink.ErrUnavailable)
	_, err = collect(s.List(t.Context(), "fifo/"))
	wantError(t, err, sink.ErrUnavailable)
}

func TestOnlyAbandonedTemporariesAreRemoved(t *testing.T) {
	dir := t.TempDir()
	s := sink.Dir(dir)
	crash := func() {
		testenv.Check(t, os.WriteFile(dir+"/.dormouse-sink-old", nil, 0o600))
		testenv.Check(t, os.Chtimes(dir+"/.dormouse-sink-old", time.Time{}, time.Now().Add(-2*time.Hour)))
	}
	testenv.Check(t, os.WriteFile(dir+"/.dormouse-sink-live", nil, 0o600))
	crash()
	wantKeys(t, s.List(t.Context(), ""))
	wantTree(t, dir, ".dormouse-sink-live")
	crash()
	_, err := s.Swap(t.Context(), "head", "", nil)
	testenv.Check(t, err)
	wantTree(t, dir, ".dormouse-sink-live head")
}

func TestDeletingNeverBreaksAWriteBesideIt(t *testing.T) {
	dir := t.TempDir()
	var writers errgroup.Group
	for i := range 4 {
		s, key := sink.Dir(dir), fmt.Sprint("a/b/c/", i)
		writers.Go(func() (err error) {
			for range 50 {
				err = errors.Join(err, write(t.Context(), s, key, key))
				_, _, missing := s.Load(t.Context(), key)
				_, unlisted := collect(s.List(t.Context(), ""))
				err = errors.Join(err, missing, unlisted, s.Delete(t.Context(), key))
			}
			return err
		})
	}
	testenv.Check(t, writers.Wait())
	wantTree(t, dir, "")
}

func TestSwapsOfSeveralProcessesLoseNoUpdate(t *testing.T) {
	if dir := os.Getenv("COUNT_IN"); dir != "" {
		testenv.Check(t, increment(t.Context(), sink.Dir(dir), "t/counter", 30))
		return
	}
	dir := t.TempDir()
	var processes errgroup.Group
	for range 3 {
		cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
		cmd.Env = append(os.Environ(), "COUNT_IN="+dir)
		processes.Go(func() error {
			if out, err := cmd.CombinedOutput(); err != nil {
				return fmt.Errorf("%w: %s", err, out)
			}
			return nil
		})
	}
	testenv.Check(t, processes.Wait())
	wantContent(t, sink.Dir(dir), "t/counter", "90")
}

func TestTheWaitForALockIsBounded(t *testing.T) {
	dir := t.TempDir()
	holder, err := os.Open(dir)
	testenv.Check(t, err)
	defer holder.Close()
	testenv.Check(t, syscall.Flock(int(holder.Fd()), syscall.LOCK_EX))
	synctest.Test(t, func(t *testing.T) {
		_, err := sink.Dir(dir).Swap(t.Context(), "head", "", nil)
		wantError(t, err, sink.ErrUnavailable, "locked for 30s")
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		wantError(t, write(ctx, sink.Dir(dir), "head", ""), sink.ErrUnavailable, "deadline exceeded")
	})
	wantTree(t, dir, "")
}

func TestAFullDiskIsToldAndLeavesNothingBehind(t *testing.T) {
	dir := t.TempDir()
	if exec.Command("mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", dir).Run() != nil {
		testenv.Missing(t, "the right to mount a tmpfs")
	}
	t.Cleanup(func() { testenv.Run(t, "umount", dir) })
	s, big := sink.Dir(dir), strings.Repeat("x", 2<<20)
	version, err := s.Swap(t.Context(), "old", "", []byte("old"))
	testenv.Check(t, err)
	_, err = s.Swap(t.Context(), "old", version, []byte(big))
	for _, err := range []error{err, write(t.Context(), s, "old", big), write(t.Context(), s, "new/key", big)} {
		if !errors.Is(err, syscall.ENOSPC) || !errors.Is(err, sink.ErrUnavailable) {
			t.Errorf("got %v", err)
		}
	}
	wantTree(t, dir, "old")
	wantContent(t, s, "old", "old")
}

func TestOnlySmallObjectsAreHeldInMemory(t *testing.T) {
	s, big := sink.Dir(t.TempDir()), strings.Repeat("x", 16<<20+1)
	_, err := s.Swap(t.Context(), "big", "", []byte(big))
	wantError(t, err, fs.ErrInvalid, "16 MiB")
	testenv.Check(t, write(t.Context(), s, "big", big))
	_, _, err = s.Load(t.Context(), "big")
	wantError(t, err, sink.ErrUnavailable, "16 MiB")
}
