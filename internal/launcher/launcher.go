// Package launcher holds an app back in a container that has already started.
//
// The launcher is dormouse's own binary, run as the container's entrypoint. It
// waits at a gate, a directory shared with the server, and then replaces itself
// with the app, which so gets the PID, user, environment and signals it would
// have had. A gate stays open, so later starts pass straight through.
//
// Of the signals that were ignored, Go's runtime passes on only SIGHUP and
// SIGINT. The same is true of runc and of dormouse, which start the launcher.
package launcher

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	openFile = "open"
	// bellFile is a FIFO. A writer's hang-up wakes the launcher at once.
	bellFile = "bell"
	// presenceFile is a FIFO that the launcher holds open while it waits.
	presenceFile = "presence"
	// lookMillis is how often it looks anyway, for mounts that do not carry a FIFO.
	lookMillis = 1000
	// cannotRun is a shell's exit code for a command that it cannot run.
	cannotRun = 127
)

// Main is the launcher's program. Its arguments are the gate and the app's
// command. It returns only on failure, with an exit code.
func Main(args []string) int {
	err := errors.New("usage: GATE COMMAND [ARGUMENT...]")
	if len(args) > 1 {
		err = launch(args[0], args[1:])
	}
	fmt.Fprintln(os.Stderr, "dormouse launcher:", err)
	return cannotRun
}

func launch(gate string, command []string) error {
	// Better to fail as a warm container than as a tenant's.
	if _, err := find(command[0]); err != nil && !mayArrive(command[0]) {
		return err
	}
	if err := wait(gate); err != nil {
		return fmt.Errorf("wait at the gate: %w", err)
	}
	program, err := find(command[0])
	if err != nil {
		return err
	}
	return fmt.Errorf("run %s: %w", program, syscall.Exec(program, command, os.Environ())) //nolint:gosec // the image's own command
}

func find(name string) (string, error) {
	program, err := exec.LookPath(name)
	if errors.Is(err, exec.ErrDot) {
		err = nil
	}
	return program, err
}

// mayArrive reports whether a missing program could be among the tenant's
// files: its path ends in an empty directory, as a volume is before a claim.
func mayArrive(name string) bool {
	for dir := name; strings.Contains(name, "/") && dir != filepath.Dir(dir); {
		dir = filepath.Dir(dir)
		if entries, err := os.ReadDir(dir); err == nil {
			return len(entries) == 0
		}
	}
	return false
}

// listen opens a FIFO until the exec. Where that fails it returns -1, which poll ignores.
func listen(fifo string) int {
	fd, err := unix.Open(fifo, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1
	}
	return fd
}

// knock opens a FIFO and hangs up, and reports whether anyone had it open.
func knock(fifo string) bool {
	f, err := os.OpenFile(fifo, os.O_WRONLY|syscall.O_NONBLOCK, 0)
	return err == nil && f.Close() == nil
}

func wait(gate string) error {
	bell := listen(filepath.Join(gate, bellFile)) // before the first look, so that no ring is missed
	listen(filepath.Join(gate, presenceFile))
	for {
		if _, err := os.Stat(filepath.Join(gate, openFile)); !errors.Is(err, fs.ErrNotExist) { //nolint:gosec // the server names the gate
			return err
		}
		if _, err := os.Stat(gate); err != nil { //nolint:gosec // likewise
			return err // nobody will open a gate that is gone
		}
		if n, _ := unix.Poll([]unix.PollFd{{Fd: int32(bell), Events: unix.POLLIN}}, lookMillis); n > 0 { //nolint:gosec // a descriptor fits
			bell = -1 // it stays readable
		}
	}
}

// MakeGate makes a closed gate that any user can wait at.
func MakeGate(dir string) error {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	for _, name := range []string{bellFile, presenceFile} {
		_ = unix.Mkfifo(filepath.Join(dir, name), 0o600) // without them, both sides go by the clock
		_ = os.Chmod(filepath.Join(dir, name), 0o644)    //nolint:gosec // for the container's user, whatever the umask
	}
	return os.Chmod(dir, 0o755) //nolint:gosec // likewise
}

// AtGate reports whether a launcher has found its program, and is waiting.
func AtGate(dir string) bool { return knock(filepath.Join(dir, presenceFile)) }

// OpenGate lets the app through, now and at every later start.
func OpenGate(dir string) error {
	if err := os.WriteFile(filepath.Join(dir, openFile), nil, 0o600); err != nil {
		return err
	}
	knock(filepath.Join(dir, bellFile)) // a launcher that is not listening yet sees the file
	return nil
}
