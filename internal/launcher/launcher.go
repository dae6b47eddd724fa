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
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	openFile = "open"
	// bellFile is a FIFO. A writer's hang-up wakes the launcher at once.
	bellFile = "bell"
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
	if err := wait(gate); err != nil {
		return fmt.Errorf("wait at the gate: %w", err)
	}
	// The program may be among the tenant's files, so it is looked for only now.
	program, err := exec.LookPath(command[0])
	if err != nil && !errors.Is(err, exec.ErrDot) {
		return err
	}
	return fmt.Errorf("run %s: %w", program, syscall.Exec(program, command, os.Environ())) //nolint:gosec // the image's own command
}

func wait(gate string) error {
	// Before the first look, so that no ring is missed. The exec closes it.
	bell, err := unix.Open(filepath.Join(gate, bellFile), unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		bell = -1 // which poll ignores
	}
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
	bell := filepath.Join(dir, bellFile)
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	_ = unix.Mkfifo(bell, 0o600) // without one, the launcher looks by the clock
	_ = os.Chmod(bell, 0o644)    //nolint:gosec // for the container's user, whatever the umask
	return os.Chmod(dir, 0o755)  //nolint:gosec // likewise
}

// OpenGate lets the app through, now and at every later start.
func OpenGate(dir string) error {
	if err := os.WriteFile(filepath.Join(dir, openFile), nil, 0o600); err != nil {
		return err
	}
	// This fails if the launcher is not listening yet, and then it sees the file.
	if bell, err := os.OpenFile(filepath.Join(dir, bellFile), os.O_WRONLY|syscall.O_NONBLOCK, 0); err == nil {
		bell.Close()
	}
	return nil
}
