package process_test

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/provider"
	"dormouse/provider/process"
)

// startDir makes the test binary start a saver in that directory, and exit.
const startDir = "PROCESS_TEST_START_IN"

func startSaver(dir string) error {
	declared := saver(dir)
	declared.Name = "app"
	p, err := process.New(dir, []config.Process{declared})
	if err != nil {
		return err
	}
	return p.Start(context.Background(), "app")
}

// startAndExit leaves a process running that is not our child, as a restart does.
func startAndExit(t *testing.T, dir string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), os.Args[0])
	cmd.Env = append(os.Environ(), startDir+"="+dir)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
}

// withoutDescriptors runs do while this process can open nothing. The test must not be parallel.
func withoutDescriptors(t *testing.T, do func()) {
	t.Helper()
	var limit syscall.Rlimit
	testenv.Check(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit))
	testenv.Check(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: 0, Max: limit.Max}))
	defer func() { testenv.Check(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit)) }()
	do()
}

func TestLackOfDescriptorsIsNotTheEndOfAProcess(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux needs a descriptor to look at a process")
	}
	dir := t.TempDir()
	startAndExit(t, dir)
	declared := saver(dir)
	declared.Name = "app"
	p := open(t, dir, declared)
	pid := inspect(t, p).PID
	reloaded, err := process.New(dir, nil)
	testenv.Check(t, err)

	withoutDescriptors(t, func() {
		reloaded.Declare([]config.Process{declared}) // which cannot even read the record
		for _, p := range []provider.Provider{p, reloaded} {
			_, inspectErr := p.Inspect(t.Context(), "app")
			_, listErr := p.List(t.Context())
			_, execErr := p.Exec(t.Context(), "app", []string{"true"})
			for i, err := range []error{
				inspectErr, listErr, execErr, p.Start(t.Context(), "app"), p.Pause(t.Context(), "app"), p.Stop(t.Context(), "app", "", 0),
			} {
				if !errors.Is(err, provider.ErrUnavailable) {
					t.Errorf("call %d = %v; want ErrUnavailable", i, err)
				}
			}
		}
	})
	for _, p := range []provider.Provider{p, reloaded, open(t, dir, declared)} {
		if c := inspect(t, p); c.State != provider.Running || c.PID != pid {
			t.Errorf("it is %s as %d; want running as %d", c.State, c.PID, pid)
		}
	}
}
