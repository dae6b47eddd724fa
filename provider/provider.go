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
	// ErrRefused is a call that the engine, or a proxy before it, does not permit.
	ErrRefused = errors.New("the engine refused")
)

// Provider is an engine. Its methods are safe for concurrent use.
type Provider interface {
	Runtime

	// List returns every container, whatever its state.
	List(ctx context.Context) ([]Container, error)
	// Watch reports changes until ctx ends or the engine goes away, and says
	// which. Its first event is Connected; no change after that is missed.
	Watch(ctx context.Context, report func(Event)) error
}

// Runtime drives single containers. Each change is complete when its call returns.
type Runtime interface {
	Inspect(ctx context.Context, id string) (Container, error)
	// Start does nothing to a container that is running.
	Start(ctx context.Context, id string) error
	Pause(ctx context.Context, id string) error
	Resume(ctx context.Context, id string) error
	// Stop sends signal, or the container's own if that is empty, and kills the
	// container if it outlasts grace. It does nothing to one that is stopped.
	Stop(ctx context.Context, id string, signal config.Signal, grace time.Duration) error
	// Exec runs a command in a running container.
	Exec(ctx context.Context, id string, command []string) (ExecResult, error)
}

// Lender is a [Runtime] that hands a stopped container's address to another, so
// that an address can be relied on only while the engine's events arrive.
type Lender interface {
	// Stream tells the Watch that is connected from all before it. It is 0 while there is none.
	Stream() uint64
}

// Event is a hint to look at a container again.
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
	// ListChanged is a container that was created, renamed or removed.
	ListChanged
	// StateChanged is a container whose state or address changed.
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

// Write accepts everything, so that a command is never blocked on its output.
func (o *Output) Write(p []byte) (int, error) {
	*o = append(*o, p[:min(len(p), MaxExecOutput-len(*o))]...)
	return len(p), nil
}
