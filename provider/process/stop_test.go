package process_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/provider"
)

// saver is a line without exec: its shell ends at once on SIGTERM, while the
// app below it goes on saving until the file "go" appears.
func saver(dir string) config.Process {
	const app = `trap "touch saving; until [ -e go ]; do sleep 0.01; done; touch saved; exit" TERM; touch up; while :; do sleep 0.01; done`
	return config.Process{Dir: dir, Command: []string{"sh", "-c", "sh -c '" + app + "'; echo ended"}}
}

func exists(dir, name string) bool {
	_, err := os.Stat(filepath.Join(dir, name))
	return err == nil
}

func awaitFile(t *testing.T, dir, name string) {
	t.Helper()
	testenv.Eventually(t, name+" appears", func() bool { return exists(dir, name) })
}

func inspect(t *testing.T, p provider.Provider) provider.Container {
	t.Helper()
	c, err := p.Inspect(t.Context(), "app")
	testenv.Check(t, err)
	return c
}

func TestWholeGroupGetsItsTimeToStop(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"our own child", "left by an earlier provider"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			p := open(t, dir, saver(dir))
			if name == "our own child" {
				testenv.Check(t, p.Start(t.Context(), "app"))
			} else {
				startAndExit(t, dir)
				p = open(t, dir, saver(dir))
			}
			awaitFile(t, dir, "up")
			stopped := make(chan error, 1)
			go func() { stopped <- p.Stop(t.Context(), "app", "", time.Hour) }()
			awaitFile(t, dir, "saving")
			testenv.Eventually(t, "the shell has ended", func() bool { return inspect(t, p).State == provider.Stopped })
			select {
			case err := <-stopped:
				t.Fatalf("Stop = %v in the middle of the save", err)
			case <-time.After(100 * time.Millisecond):
			}
			testenv.Check(t, os.WriteFile(filepath.Join(dir, "go"), nil, 0o600))
			testenv.Check(t, <-stopped)
			if !exists(dir, "saved") {
				t.Error("the app did not finish its save")
			}
		})
	}
}

func TestMemberThatOutlastsTheGraceIsKilled(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	p := open(t, dir, saver(dir))
	testenv.Check(t, p.Start(t.Context(), "app"))
	awaitFile(t, dir, "up")
	testenv.Check(t, p.Stop(t.Context(), "app", "", 200*time.Millisecond))
	if c := inspect(t, p); c.ExitCode != 137 {
		t.Errorf("exit code = %d; want that of a kill", c.ExitCode)
	}
}

func TestStartAfterARestartWaitsForTheGroupThatIsStillSaving(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	first := open(t, dir, saver(dir))
	testenv.Check(t, first.Start(t.Context(), "app"))
	awaitFile(t, dir, "up")
	ctx, shutDown := context.WithCancel(t.Context())
	stopped := make(chan error, 1)
	go func() { stopped <- first.Stop(ctx, "app", "", time.Hour) }()
	awaitFile(t, dir, "saving")
	testenv.Eventually(t, "the shell has ended", func() bool { return inspect(t, first).State == provider.Stopped })
	shutDown()
	if err := <-stopped; !errors.Is(err, context.Canceled) {
		t.Fatalf("Stop = %v in the middle of the save", err)
	}

	second := open(t, dir, saver(dir))
	brief, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if err := second.Start(brief, "app"); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("Start = %v in the middle of the save", err)
	}
	testenv.Check(t, os.WriteFile(filepath.Join(dir, "go"), nil, 0o600))
	testenv.Check(t, second.Start(t.Context(), "app"))
	if !exists(dir, "saved") {
		t.Error("the next run began before the save had ended")
	}
}

func TestProcessStartsOnAFullDiskOrTheErrorNamesTheDisk(t *testing.T) {
	t.Parallel()
	disk, work := testenv.Tmpfs(t, 1<<20), t.TempDir()
	declared := config.Process{Dir: work, Command: []string{"sh", "-c", "echo hello && touch up && exec sleep 600"}}
	p := open(t, disk, declared)
	fill := func(name string) { _ = os.WriteFile(filepath.Join(disk, name), make([]byte, 1<<20), 0o600) } // as much as fits
	for _, run := range []string{"first", "second"} {
		fill(run)
		testenv.Check(t, p.Start(t.Context(), "app"))
		awaitFile(t, work, "up")
		testenv.Check(t, os.Remove(filepath.Join(work, "up")))
		if inspect(t, open(t, disk, declared)).State != provider.Running {
			t.Errorf("the %s run would not be found after a restart", run)
		}
		testenv.Check(t, p.Stop(t.Context(), "app", "", time.Hour))
	}

	// One that is first declared on a full disk has no place for its record.
	late := open(t, filepath.Join(disk, "late"), declared)
	if err := late.Start(t.Context(), "app"); err == nil || !strings.Contains(err.Error(), "disk of the data directory is full") {
		t.Errorf("Start = %v", err)
	}
	if c := inspect(t, late); !c.Started.IsZero() {
		t.Errorf("it looks as if the app had run: %+v", c)
	}
}
