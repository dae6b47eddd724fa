package launcher

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"dormouse/internal/testenv"
)

// TestMain makes the test binary the launcher, as dormouse's own can be.
func TestMain(m *testing.M) {
	if len(os.Args) > 1 && os.Args[1] == "launch" {
		os.Exit(Main(os.Args[2:]))
	}
	os.Exit(m.Run())
}

func newGate(t *testing.T) string {
	t.Helper()
	gate := filepath.Join(t.TempDir(), "gate")
	testenv.Check(t, MakeGate(gate))
	return gate
}

func launching(t *testing.T, args ...string) []string {
	t.Helper()
	self, err := os.Executable()
	testenv.Check(t, err)
	return append([]string{self, "launch"}, args...)
}

func start(t *testing.T, argv ...string) (*exec.Cmd, *strings.Builder) {
	t.Helper()
	cmd, out := exec.CommandContext(t.Context(), argv[0], argv[1:]...), new(strings.Builder)
	cmd.Stdout, cmd.Stderr = out, out
	testenv.Check(t, cmd.Start())
	return cmd, out
}

// wakeLauncher waits until the launcher is listening, and wakes it without opening the gate.
func wakeLauncher(t *testing.T, gate string) {
	t.Helper()
	testenv.Eventually(t, "the launcher listens", func() bool { return AtGate(gate) && signalFIFO(filepath.Join(gate, wakeFIFO)) })
}

func TestMissingProgramFailsBeforeTheGate(t *testing.T) {
	for _, program := range []string{"no-such-program", "/bin/no/such/program", "./no-such-program"} {
		cmd, out := start(t, launching(t, newGate(t), program)...)
		if err := cmd.Wait(); cmd.ProcessState.ExitCode() != cannotRunExitCode || !strings.Contains(out.String(), program) {
			t.Errorf("got %q and %v", out, err)
		}
	}
}

func TestAppRunsOnlyOnceTheGateOpens(t *testing.T) {
	gate, app := newGate(t), filepath.Join(t.TempDir(), "app") // in an empty directory, as in a volume
	cmd, out := start(t, launching(t, gate, app, "", "a b", "--help")...)
	wakeLauncher(t, gate)
	// Had it not waited, it would have found no program.
	testenv.Check(t, os.WriteFile(app, []byte("#!/bin/sh\nprintf '%s|' $$ \"$@\"\nexit 3"), 0o700))
	testenv.Check(t, OpenGate(gate))
	err := cmd.Wait()
	if want := fmt.Sprint(cmd.Process.Pid, "||a b|--help|"); out.String() != want || cmd.ProcessState.ExitCode() != 3 {
		t.Errorf("got %q and %v, want %q", out, err, want)
	}
}

func TestGateWorksWithoutItsWakeFIFO(t *testing.T) {
	gate := newGate(t)
	testenv.Check(t, os.Remove(filepath.Join(gate, wakeFIFO)))
	cmd, out := start(t, launching(t, gate, "echo", "through")...)
	if err := errors.Join(OpenGate(gate), cmd.Wait()); err != nil || out.String() != "through\n" {
		t.Errorf("got %q and %v", out, err)
	}
}

func TestAppStartsAsItWouldHaveWithoutALauncher(t *testing.T) {
	gate := newGate(t)
	testenv.Check(t, OpenGate(gate))
	t.Setenv("ODD", "a=b\n c")
	for name, app := range map[string][]string{
		"environment":     {"env"},
		"its own name":    {"sh", "-c", "echo $0"},
		"ignored signals": {"sh", "-c", "kill -HUP $$; kill -INT $$; echo alive"},
		"other signals":   {"sh", "-c", "sh -c 'kill -PIPE $$'; echo $?"},
		"limits":          {"sh", "-c", "ulimit -n; umask"},
		"descriptors":     {"ls", "/dev/fd/"},
	} {
		t.Run(name, func(t *testing.T) {
			parent := []string{"-c", `trap "" HUP INT; ulimit -Sn 200; unset _; exec "$@"`, "parent"}
			want := testenv.Run(t, "sh", append(parent, app...)...)
			if got := testenv.Run(t, "sh", append(append(parent, launching(t, gate)...), app...)...); got != want || got == "" {
				t.Error("the app's output differs") // unquoted: the environment may hold secrets
			}
		})
	}
}

func TestWaitingLauncherCanBeStopped(t *testing.T) {
	gate := newGate(t)
	cmd, out := start(t, launching(t, gate, "echo", "through")...)
	wakeLauncher(t, gate)
	testenv.Check(t, cmd.Process.Signal(syscall.SIGTERM))
	if err := cmd.Wait(); fmt.Sprint(err, out) != "signal: terminated " {
		t.Errorf("got %q and %v", out, err)
	}
}

func TestLauncherSaysWhyItCannotRun(t *testing.T) {
	gate, text := newGate(t), filepath.Join(t.TempDir(), "text")
	testenv.Check(t, errors.Join(OpenGate(gate), os.WriteFile(text, []byte("no program"), 0o700)))
	for want, args := range map[string][]string{
		"usage":            {gate},
		"no-such-program":  {gate, "no-such-program"},
		"run " + text:      {gate, text},
		"wait at the gate": {gate + "-gone", "true"},
	} {
		cmd, out := start(t, launching(t, args...)...)
		if err := cmd.Wait(); cmd.ProcessState.ExitCode() != cannotRunExitCode || !strings.Contains(out.String(), want) {
			t.Errorf("got %q and %v, want %q", out, err, want)
		}
	}
}

func TestGateIsOpenToAnyUserWhateverTheUmask(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0o077))
	gate := newGate(t)
	for path, want := range map[string]string{gate: "drwxr-xr-x", filepath.Join(gate, wakeFIFO): "prw-r--r--"} {
		if got := stat(t, path).Mode().String(); got != want {
			t.Errorf("%s is %s", path, got)
		}
	}
}
