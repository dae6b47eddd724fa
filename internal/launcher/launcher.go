// Package launcher delays the start of an app in a container that has already started.
//
// The launcher is dormouse's own binary, run as the container's entrypoint. It waits at a gate, which is a
// directory shared with the server, and then replaces itself with the app. The app thus gets the PID, user,
// environment and signals that it would have had. A gate stays open, so later starts do not wait.
//
// Of the signals that were ignored, Go's runtime passes on only SIGHUP and SIGINT.
// The same is true of runc and of dormouse, which start the launcher.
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
	// openFile exists in a gate once it is open.
	openFile = "open"
	// wakeFIFO wakes the launcher at once when a writer opens and closes it.
	wakeFIFO = "bell"
	// presenceFIFO is kept open by the launcher while it waits, so that the server can tell that it is there.
	presenceFIFO = "presence"
	// pollMillis is how often the launcher checks the gate without being woken, for mounts that do not support FIFOs.
	pollMillis = 1000
	// cannotRunExitCode is the exit code that shells report for a command that they cannot find.
	cannotRunExitCode = 127
)

// Main runs the launcher. Its arguments are the gate's directory and the app's
// command. It returns only on failure, with an exit code.
func Main(args []string) int {
	err := errors.New("usage: GATE COMMAND [ARGUMENT...]")
	if len(args) > 1 {
		err = launch(args[0], args[1:])
	}
	fmt.Fprintln(os.Stderr, "dormouse launcher:", err)
	return cannotRunExitCode
}

// launch waits for the gate to open, and then replaces this process with command. It returns only on
// failure, and does so before the wait if the program is missing and cannot be among a tenant's files.
func launch(gate string, command []string) error {
	// Check the program early, since it is better to fail as a warm container than after a tenant has claimed it.
	if _, err := findProgram(command[0]); err != nil && !mayAppearAtClaim(command[0]) {
		return err
	}
	if err := waitAtGate(gate); err != nil {
		return fmt.Errorf("wait at the gate: %w", err)
	}
	program, err := findProgram(command[0])
	if err != nil {
		return err
	}
	return fmt.Errorf("run %s: %w", program, syscall.Exec(program, command, os.Environ())) //nolint:gosec // the image's own command
}

// findProgram looks a program up in PATH. Unlike exec.LookPath, it accepts a
// result that is relative to the working directory.
func findProgram(name string) (string, error) {
	program, err := exec.LookPath(name)
	if errors.Is(err, exec.ErrDot) {
		err = nil
	}
	return program, err
}

// mayAppearAtClaim reports whether a missing program could be among a tenant's files. That is so if its
// name has a slash, and the nearest readable directory of its path is empty, as a volume is before a claim.
func mayAppearAtClaim(name string) bool {
	for dir := name; strings.Contains(name, "/") && dir != filepath.Dir(dir); {
		dir = filepath.Dir(dir)
		if entries, err := os.ReadDir(dir); err == nil {
			return len(entries) == 0
		}
	}
	return false
}

// openFIFO opens a FIFO for reading, and leaves it open until the exec. If that
// fails it returns -1, which poll ignores.
func openFIFO(fifo string) int {
	fd, err := unix.Open(fifo, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1
	}
	return fd
}

// signalFIFO opens a FIFO for writing and closes it again, which wakes its readers. It reports whether there was one.
func signalFIFO(fifo string) bool {
	f, err := os.OpenFile(fifo, os.O_WRONLY|syscall.O_NONBLOCK, 0)
	return err == nil && f.Close() == nil
}

// waitAtGate blocks until the gate is open, and opens the FIFO by which AtGate sees the launcher. It
// fails if the gate's directory is removed.
func waitAtGate(gate string) error {
	wake := openFIFO(filepath.Join(gate, wakeFIFO)) // before the first check, so that no wake-up is missed
	openFIFO(filepath.Join(gate, presenceFIFO))
	for {
		if _, err := os.Stat(filepath.Join(gate, openFile)); !errors.Is(err, fs.ErrNotExist) { //nolint:gosec // the server names the gate
			return err
		}
		if _, err := os.Stat(gate); err != nil { //nolint:gosec // likewise
			return err // nobody will open a gate that is gone
		}
		if n, _ := unix.Poll([]unix.PollFd{{Fd: int32(wake), Events: unix.POLLIN}}, pollMillis); n > 0 { //nolint:gosec // a descriptor fits
			wake = -1 // it stays readable, so polling it again would spin
		}
	}
}

// MakeGate creates a closed gate in the new directory dir. A launcher can wait at it as any user.
func MakeGate(dir string) error {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	for _, name := range []string{wakeFIFO, presenceFIFO} {
		_ = unix.Mkfifo(filepath.Join(dir, name), 0o600) // without the FIFOs, both sides rely on timers
		_ = os.Chmod(filepath.Join(dir, name), 0o644)    //nolint:gosec // for the container's user, whatever the umask
	}
	return os.Chmod(dir, 0o755) //nolint:gosec // likewise
}

// AtGate reports whether a launcher has found its program, and is waiting at the gate in dir.
func AtGate(dir string) bool { return signalFIFO(filepath.Join(dir, presenceFIFO)) }

// OpenGate opens the gate in dir, so that the app runs now and at every later start.
func OpenGate(dir string) error {
	if err := os.WriteFile(filepath.Join(dir, openFile), nil, 0o600); err != nil {
		return err
	}
	signalFIFO(filepath.Join(dir, wakeFIFO)) // a launcher that is not listening yet sees the file
	return nil
}
