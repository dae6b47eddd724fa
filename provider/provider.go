// Package provider defines what dormouse needs from an engine that runs
// containers. Each engine has a package below this one, and all of them pass
// one contract suite.
package provider

import (
	"context"
	"errors"
	"time"

	"dormouse/config"
)

// Errors that callers act on. A provider wraps them with the detail.
var (
	ErrNotFound    = errors.New("no such container")
	ErrUnavailable = errors.New("the engine is unavailable")
	// ErrRefused means that the engine, or a proxy in front of it, does not permit the call.
	ErrRefused = errors.New("the engine refused")
)

// Provider is an engine. Its methods are safe for concurrent use.
type Provider interface {
	Runtime

	// List returns every container, whatever its state.
	List(ctx context.Context) ([]Container, error)
	// Watch reports changes until ctx ends or the engine becomes unreachable, and returns
	// an error that says which. Its first event is Connected; no change after that is missed.
	Watch(ctx context.Context, report func(Event)) error
}

// Runtime drives single containers. Each change is complete when its call returns.
type Runtime interface {
	// Inspect returns the container as it is at present.
	Inspect(ctx context.Context, id string) (Container, error)
	// Start starts the container. It does nothing if the container is running.
	Start(ctx context.Context, id string) error
	// Pause freezes the container's processes, which keep their memory.
	Pause(ctx context.Context, id string) error
	// Resume undoes a Pause.
	Resume(ctx context.Context, id string) error
	// Stop sends signal, or the container's own if that is empty, and kills the
	// container if it outlasts grace. It does nothing if the container is stopped.
	Stop(ctx context.Context, id string, signal config.Signal, grace time.Duration) error
	// Exec runs a command in a running container.
	Exec(ctx context.Context, id string, command []string) (ExecResult, error)
}

// Lender is a [Runtime] that may give a stopped container's address to another
// container. An address can then be relied on only while the engine's events arrive.
type Lender interface {
	// Stream returns a number for the connected Watch that differs from those of all earlier ones, or 0 while none is connected.
	Stream() uint64
}

// Event says that a container may have changed, and should be inspected again.
type Event struct {
	Kind EventKind
	ID   string
}

// EventKind says what may have changed.
type EventKind int

// The kinds of event.
const (
	// Connected has no ID: anything may have changed.
	Connected EventKind = iota
	// ListChanged means that a container was created, renamed or removed.
	ListChanged
	// StateChanged means that a container's state or address changed.
	StateChanged
)

// MaxExecOutput is how much of each of a command's outputs is kept.
const MaxExecOutput = 1 << 20

// ExecResult is how a command ended.
type ExecResult struct {
	ExitCode       int
	Stdout, Stderr Output
}

// Output is a writer that keeps the first [MaxExecOutput] bytes.
type Output []byte

// Write appends as much of p as fits, and always reports success, so that a command is never blocked on its output.
func (o *Output) Write(p []byte) (int, error) {
	*o = append(*o, p[:min(len(p), MaxExecOutput-len(*o))]...)
	return len(p), nil
}

// Meter is a [Runtime] that can tell what a container consumes.
type Meter interface {
	// Usage returns the CPU time and the memory of a container that is running or paused.
	Usage(ctx context.Context, id string) (Usage, error)
}

// Usage is what a container consumes.
type Usage struct {
	// CPU is the CPU time that the container has used. Only the difference between two readings of one run means anything.
	CPU time.Duration
	// Memory is in bytes, without file cache that the kernel could drop.
	Memory int64
}
