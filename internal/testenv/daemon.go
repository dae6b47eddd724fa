package testenv

import (
	"bytes"
	"errors"
	"os/exec"
	"sync"
	"syscall"
	"testing"
	"time"
)

// Daemon is a program that runs in the background until it is stopped, or the test ends.
type Daemon struct {
	cmd    *exec.Cmd
	exited chan struct{}
	err    error

	mu     sync.Mutex
	output bytes.Buffer
}

// StartDaemon starts cmd. If the test fails, its output is logged.
func StartDaemon(tb testing.TB, cmd *exec.Cmd) *Daemon {
	tb.Helper()
	d := &Daemon{cmd: cmd, exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = d, d, time.Second
	Check(tb, cmd.Start())
	go func() {
		defer close(d.exited)
		if d.err = cmd.Wait(); errors.Is(d.err, exec.ErrWaitDelay) {
			d.err = nil // a child has kept the output open
		}
	}()
	tb.Cleanup(func() {
		_ = d.Stop(syscall.SIGTERM) // a test that cares has stopped it itself
		if tb.Failed() {
			tb.Logf("output of %s:\n%s", cmd, d.Output())
		}
	})
	return d
}

func (d *Daemon) Write(p []byte) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.output.Write(p)
}

// Output returns all that the program has printed so far.
func (d *Daemon) Output() string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.output.String()
}

// PID returns the id of its process.
func (d *Daemon) PID() int { return d.cmd.Process.Pid }

// Exited reports whether the program has ended.
func (d *Daemon) Exited() bool {
	select {
	case <-d.exited:
		return true
	default:
		return false
	}
}

// Stop sends a signal, and returns how the program ended.
func (d *Daemon) Stop(signal syscall.Signal) error {
	_ = d.cmd.Process.Signal(signal) // it may have ended already
	defer time.AfterFunc(waitTimeout, func() { _ = d.cmd.Process.Kill() }).Stop()
	<-d.exited
	return d.err
}
