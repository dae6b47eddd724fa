// Package sink keeps objects durably, in a directory or in S3.
package sink

import (
	"context"
	"errors"
	"io"
	"iter"
	"time"
)

// Errors that callers act on. A sink wraps them with the detail.
var (
	ErrNotFound = errors.New("no such object")
	// ErrConflict is a Swap that found another version than it expected.
	ErrConflict = errors.New("the object has been changed by someone else")
	// ErrUnavailable is any failure to reach or use the store.
	ErrUnavailable = errors.New("the sink is unavailable")
	// ErrUnconditional is a store that would let a stale writer win.
	ErrUnconditional = errors.New("the store ignores conditional writes")
	// ErrVersionsRemain is a store that refuses to delete old versions.
	ErrVersionsRemain = errors.New("old versions remain in the bucket")
	// ErrLocked comes with ErrVersionsRemain if Object Lock is the cause, which time removes.
	ErrLocked = errors.New("the bucket's Object Lock keeps them")
)

// Version changes whenever an object's content does. The empty one stands for no object.
// Those of a listing compare only with each other: Swap takes one from Load or Swap.
type Version string

// Object is an entry of a listing.
type Object struct {
	// Key ends with a slash for a folder, which has no other field.
	Key      string
	Size     int64
	Modified time.Time
	Version  Version
}

// Sink is a store of objects. Keys are names separated by slashes. A write is
// whole or absent, and durable when it returns. Methods are safe for concurrent use.
// A range that passes an object's end is [io.ErrUnexpectedEOF], from Open or from Read.
// A write that fails with ErrUnavailable may have happened all the same.
type Sink interface {
	// Open reads length bytes from offset, or all that follow if length is negative.
	Open(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error)
	Put(ctx context.Context, key string, body io.ReaderAt, size int64) error
	// Load reads a small object, with the version that Swap takes.
	Load(ctx context.Context, key string) ([]byte, Version, error)
	// Swap writes a small object, if it is still of the expected version. If the response
	// is lost and another writer follows at once, it reports ErrConflict though it has written.
	Swap(ctx context.Context, key string, expected Version, data []byte) (Version, error)
	// List yields the objects at any depth below prefix, which is empty or ends with a slash.
	List(ctx context.Context, prefix string) iter.Seq2[Object, error]
	// Children is like List, but yields a folder in place of what is in it.
	Children(ctx context.Context, prefix string) iter.Seq2[Object, error]
	// Delete passes over what is not there.
	Delete(ctx context.Context, keys ...string) error
}
