// Package sink stores objects durably, in a directory or in S3.
//
// A bucket takes a key's swap lock or the conditionSupport lock, and then the session's connectLock. A
// directory holds at most one of mkdirMu, a folder's flock and a reader's own mutex. All of those are
// held across I/O. inFlight.mu comes last, and is never held across I/O.
package sink

import (
	"context"
	"errors"
	"io"
	"iter"
	"strings"
	"time"
)

// Errors that callers act on. A sink wraps them with the details.
var (
	ErrNotFound = errors.New("no such object")
	// ErrConflict means that Swap found a different version than it expected.
	ErrConflict = errors.New("the object has been changed by someone else")
	// ErrUnavailable is any failure to reach or use the store.
	ErrUnavailable = errors.New("the sink is unavailable")
	// ErrUnconditional means that the store does not enforce conditional writes, so a stale writer could win.
	ErrUnconditional = errors.New("the store ignores conditional writes")
	// ErrVersionsRemain means that the store refuses to delete old versions.
	ErrVersionsRemain = errors.New("old versions remain in the bucket")
	// ErrLocked accompanies ErrVersionsRemain if the cause is Object Lock, whose retention will expire.
	ErrLocked = errors.New("the bucket's Object Lock keeps them")
)

// Version changes whenever an object's content does. The empty Version means that there is no object.
// Versions from a listing can be compared only with each other: Swap needs one from Load or Swap.
type Version string

// Object is an entry of a listing.
type Object struct {
	// Key ends with a slash for a folder, which has no other field.
	Key      string
	Size     int64
	Modified time.Time
	Version  Version
}

// Sink is a store of objects. Keys are names separated by slashes. A write is atomic, and durable when it
// returns. Methods are safe for concurrent use. A range that passes an object's end gives
// [io.ErrUnexpectedEOF], from Open or from Read. A write that fails with ErrUnavailable may still have
// taken effect.
type Sink interface {
	// Open reads length bytes from offset, or all that follow if length is negative.
	Open(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error)
	// Put creates or replaces an object with the first size bytes of body.
	Put(ctx context.Context, key string, body io.ReaderAt, size int64) error
	// Load reads an object of at most 16 MiB, and returns it with the version to pass to Swap.
	Load(ctx context.Context, key string) ([]byte, Version, error)
	// Swap writes a small object, if it is still of the expected version. If the response
	// is lost and another writer follows at once, it reports ErrConflict though it has written.
	Swap(ctx context.Context, key string, expected Version, data []byte) (Version, error)
	// List yields the objects at any depth below prefix, which is empty or ends with a slash.
	List(ctx context.Context, prefix string) iter.Seq2[Object, error]
	// Children is like List, but yields a folder in place of what is in it.
	Children(ctx context.Context, prefix string) iter.Seq2[Object, error]
	// Delete removes objects, and ignores keys that do not exist.
	Delete(ctx context.Context, keys ...string) error
}

// SplitAdvice splits the text of a sink's error into the problem, and the advice
// that ends it. fix is empty if the error has no advice.
func SplitAdvice(err error) (problem, fix string) {
	if a, ok := errors.AsType[*advisedError](err); ok {
		if problem, ok := strings.CutSuffix(err.Error(), "; "+a.fix); ok {
			return problem, a.fix
		}
	}
	return err.Error(), ""
}

// withAdvice adds to err what the operator can do about it.
func withAdvice(err error, fix string) error { return &advisedError{err, fix} }

// advisedError is an error whose text ends with a semicolon and what the operator can do about it.
type advisedError struct {
	err error
	fix string
}

func (e *advisedError) Error() string { return e.err.Error() + "; " + e.fix }
func (e *advisedError) Unwrap() error { return e.err }
