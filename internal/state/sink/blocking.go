package sink

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"sync"
	"time"
)

// A system call on a network or frozen filesystem can block for ever, and
// nothing can cancel it. So each operation on a directory runs on a goroutine of
// its own, which its caller can abandon.
const (
	// stallTimeout is how long an operation may make no progress before it counts as stalled.
	stallTimeout = 20 * time.Second
	// cancelTimeout replaces stallTimeout once an operation's context has ended. It gives the operation
	// time to clean up.
	cancelTimeout = 250 * time.Millisecond
	// failFastPeriod is how long new operations fail at once after one has stalled.
	failFastPeriod = 10 * time.Second
	// maxActive limits the operations of one kind on one directory that have not stalled. Further operations wait.
	maxActive = 32
	// maxBlocked is the limit that also counts stalled operations, each of which occupies a thread. Once
	// that many have stalled, further operations fail.
	maxBlocked = 128
)

var errHung = withAdvice(fmt.Errorf("the directory has not responded for %s", stallTimeout), "check its disk or mount")

// operationKind separates reads from writes, since a frozen filesystem can still be read.
type operationKind int

const (
	reading operationKind = iota
	writing
)

// operation is a series of system calls on a directory sink, which runOperation runs on its own goroutine.
type operation struct {
	dir  string
	kind operationKind
	// keys are the objects that the operation reads or writes. A listing has its folder, with the final slash.
	keys []string

	// inFlight.mu guards the fields below.
	progressAt time.Time
	abandoned  bool
}

// directoryLoad is the operations on one directory that have not returned.
type directoryLoad struct {
	operations map[*operation]struct{}
	// succeededAt is when an operation last succeeded, indexed by operationKind.
	succeededAt [2]time.Time
	// returned is closed and replaced whenever an operation returns.
	returned chan struct{}
}

// inFlight has the load of each directory with running operations. It is global because threads are: a
// blocked operation outlives the Sink that began it, and each backup or reload makes a new Sink for the
// same directory.
var inFlight = struct {
	mu    sync.Mutex
	loads map[string]*directoryLoad
}{loads: map[string]*directoryLoad{}}

// operationKey is the context key under which checkpoint finds the running operation.
type operationKey struct{}

// checkpoint records that the operation of ctx is making progress. It returns an error if the operation
// has been abandoned, and so must change nothing more.
func checkpoint(ctx context.Context) error {
	if op, ok := ctx.Value(operationKey{}).(*operation); ok {
		inFlight.mu.Lock()
		op.progressAt = time.Now()
		inFlight.mu.Unlock()
	}
	return ctx.Err()
}

// runOperation runs work on a new goroutine once op is admitted, and returns its result. If work stalls or
// ctx ends, runOperation abandons it and returns an error. work may then still be running, so it must not
// use memory that the caller will reuse.
func runOperation[T any](ctx context.Context, op *operation, work func(context.Context) (T, error)) (T, error) {
	var none T
	if err := op.admit(ctx); err != nil {
		return none, err
	}
	workCtx, cancel := context.WithCancel(context.WithValue(ctx, operationKey{}, op))
	defer cancel()
	var result T
	var err error
	done := make(chan struct{})
	go func() {
		defer close(done)
		result, err = work(workCtx)
		op.finish(err == nil || errors.Is(err, ErrNotFound))
	}()
	if op.wait(done, ctx.Done(), stallTimeout) {
		return result, err
	}
	if ctx.Err() != nil && op.wait(done, nil, cancelTimeout) {
		return result, err
	}
	inFlight.mu.Lock()
	op.abandoned = true
	inFlight.mu.Unlock()
	if ctx.Err() != nil {
		return none, ctx.Err()
	}
	return none, errHung
}

// wait blocks until done is closed, and returns true. It returns false if cancelled is closed first, or if
// the operation makes no progress for the length of timeout.
func (op *operation) wait(done, cancelled <-chan struct{}, timeout time.Duration) bool {
	for {
		inFlight.mu.Lock()
		left := timeout - time.Since(op.progressAt)
		inFlight.mu.Unlock()
		if left <= 0 {
			return false
		}
		select {
		case <-done:
			return true
		case <-cancelled:
			return false
		case <-time.After(left):
		}
	}
}

// admit waits until the operation may begin, and adds it to its directory's load. It returns errHung if the directory hangs.
func (op *operation) admit(ctx context.Context) error {
	for ctx.Err() == nil {
		returned, err := op.tryAdmit()
		if returned == nil {
			return err
		}
		select {
		case <-returned:
		case <-ctx.Done():
		case <-time.After(time.Second): // the running operations may have stalled by then
		}
	}
	return ctx.Err()
}

// tryAdmit adds the operation to its directory's load if it may begin. If it has to wait, tryAdmit returns
// a channel that is closed when another operation returns. If the directory hangs, it returns errHung.
func (op *operation) tryAdmit() (returned <-chan struct{}, err error) {
	inFlight.mu.Lock()
	defer inFlight.mu.Unlock()
	load := inFlight.loads[op.dir]
	if load == nil {
		load = &directoryLoad{operations: map[*operation]struct{}{}, returned: make(chan struct{})}
		inFlight.loads[op.dir] = load
	}
	mustWait, err := load.checkLocked(op)
	if err != nil {
		return nil, err
	}
	if mustWait {
		return load.returned, nil
	}
	op.progressAt = time.Now()
	load.operations[op] = struct{}{}
	return nil, nil
}

// checkLocked decides whether op may begin. It must wait at the limits maxActive and maxBlocked, and a read must wait for an
// abandoned write to one of its objects. It fails with errHung if that write or maxBlocked operations of its kind have stalled, or
// if none of its kind has succeeded since the last stall. After failFastPeriod, that last rule lets one at a time through.
func (l *directoryLoad) checkLocked(op *operation) (mustWait bool, err error) {
	now := time.Now()
	var active, stalled int
	var lastStall time.Time
	for other := range l.operations {
		stallsAt := other.progressAt.Add(stallTimeout)
		hasStalled := !now.Before(stallsAt)
		// An abandoned write may be blocked in its rename or unlink. Until it
		// returns, its object could change just after it has been read.
		if other.abandoned && other.kind == writing && op.kind == reading && slices.ContainsFunc(other.keys, op.covers) {
			if hasStalled {
				return false, errHung
			}
			mustWait = true
		}
		switch {
		case other.kind != op.kind:
		case !hasStalled:
			active++
		default:
			stalled++
			if stallsAt.After(lastStall) {
				lastStall = stallsAt
			}
		}
	}
	// While the directory hangs, one operation at a time finds out whether it still does.
	hangs := lastStall.After(l.succeededAt[op.kind])
	if hangs && (active > 0 || now.Sub(lastStall) < failFastPeriod) || stalled >= maxBlocked {
		return false, errHung
	}
	return mustWait || active >= maxActive || active+stalled >= maxBlocked, nil
}

// covers reports whether the operation uses the object with this key, or lists its folder.
func (op *operation) covers(key string) bool {
	folder, _ := path.Split(key)
	return slices.Contains(op.keys, key) || slices.Contains(op.keys, folder)
}

// finish removes the operation from its directory's load, and notifies the operations that wait for admission. succeeded
// means that the directory gave a result, even ErrNotFound, and so does not hang for this kind of operation.
func (op *operation) finish(succeeded bool) {
	inFlight.mu.Lock()
	defer inFlight.mu.Unlock()
	load := inFlight.loads[op.dir]
	delete(load.operations, op)
	if succeeded {
		load.succeededAt[op.kind] = time.Now()
	}
	close(load.returned)
	load.returned = make(chan struct{})
	if len(load.operations) == 0 {
		delete(inFlight.loads, op.dir)
	}
}
