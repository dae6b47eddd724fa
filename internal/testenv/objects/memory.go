// Package objects gives tests a sink in memory.
package objects

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"dormouse/internal/state/sink"
)

// Memory is a sink that needs no files, sockets or goroutines, and so works
// inside testing/synctest. The zero value is empty and ready.
type Memory struct {
	uploaded, downloaded atomic.Int64

	mu      sync.Mutex
	objects map[string]object
	fault   func(op, key string) error
}

type object struct {
	sink.Object
	data []byte // never changed
}

// SetFault injects failures: fault is called before each operation, with "open", "put", "load", "swap",
// "list" (and the prefix) or "delete" (for each key in turn). Its error is returned unchanged. It may
// block, or use the sink. Nil removes it.
func (m *Memory) SetFault(fault func(op, key string) error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.fault = fault
}

// Uploaded is how many bytes Put and Swap have stored.
func (m *Memory) Uploaded() int64 { return m.uploaded.Load() }

// Downloaded is how many bytes Open and Load have returned.
func (m *Memory) Downloaded() int64 { return m.downloaded.Load() }

// Keys returns all keys, in order.
func (m *Memory) Keys() []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Sorted(maps.Keys(m.objects))
}

// beginOperation returns the error that an operation fails with before it starts: an invalid key, an
// injected failure, or the end of ctx.
func (m *Memory) beginOperation(ctx context.Context, op, key string) error {
	check := sink.CheckKey
	if op == "list" {
		check = sink.CheckPrefix
	}
	if err := check(key); err != nil {
		return err
	}
	m.mu.Lock()
	fault := m.fault
	m.mu.Unlock()
	if fault != nil {
		if err := fault(op, key); err != nil {
			return err
		}
	}
	if err := ctx.Err(); err != nil {
		return fmt.Errorf("%s %q: %w: %w", op, key, sink.ErrUnavailable, err)
	}
	return nil
}

func (m *Memory) get(ctx context.Context, op, key string) (object, error) {
	if err := m.beginOperation(ctx, op, key); err != nil {
		return object{}, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	o, found := m.objects[key]
	if !found {
		return o, fmt.Errorf("%s %q: %w", op, key, sink.ErrNotFound)
	}
	return o, nil
}

// storeLocked creates or replaces an object, and returns its version. It does not copy data.
func (m *Memory) storeLocked(key string, data []byte) sink.Version {
	if m.objects == nil {
		m.objects = map[string]object{}
	}
	size, version := int64(len(data)), sink.Version(fmt.Sprintf("%x", sha256.Sum256(data)))
	m.objects[key] = object{sink.Object{Key: key, Size: size, Modified: time.Now(), Version: version}, data}
	m.uploaded.Add(size)
	return version
}

// Rot corrupts an object's last byte, as a failing disk would, so that no listing shows the change.
func (m *Memory) Rot(key string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	o := m.objects[key]
	o.data = bytes.Clone(o.data)
	o.data[len(o.data)-1] ^= 0xff
	m.objects[key] = o
}

// Open implements [sink.Sink].
func (m *Memory) Open(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error) {
	if offset < 0 {
		return nil, fmt.Errorf("%w: open %q at byte %d", fs.ErrInvalid, key, offset)
	}
	o, err := m.get(ctx, "open", key)
	if err != nil {
		return nil, err
	}
	if length < 0 {
		length = max(o.Size-offset, 0)
	}
	if length > o.Size-offset {
		return nil, fmt.Errorf("open %q: %w", key, io.ErrUnexpectedEOF)
	}
	m.downloaded.Add(length)
	return io.NopCloser(bytes.NewReader(o.data[offset : offset+length])), nil
}

// Put implements [sink.Sink].
func (m *Memory) Put(ctx context.Context, key string, body io.ReaderAt, size int64) error {
	if size < 0 {
		return fmt.Errorf("%w: put %d bytes to %q", fs.ErrInvalid, size, key)
	}
	if err := m.beginOperation(ctx, "put", key); err != nil {
		return err
	}
	data := make([]byte, size)
	if _, err := io.ReadFull(io.NewSectionReader(body, 0, size), data); err != nil {
		return fmt.Errorf("put %q: %w", key, err)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.storeLocked(key, data)
	return nil
}

// Load implements [sink.Sink].
func (m *Memory) Load(ctx context.Context, key string) ([]byte, sink.Version, error) {
	o, err := m.get(ctx, "load", key)
	m.downloaded.Add(o.Size)
	return bytes.Clone(o.data), o.Version, err
}

// Swap implements [sink.Sink].
func (m *Memory) Swap(ctx context.Context, key string, expected sink.Version, data []byte) (sink.Version, error) {
	if err := m.beginOperation(ctx, "swap", key); err != nil {
		return "", err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.objects[key].Version != expected {
		return "", fmt.Errorf("swap %q: %w", key, sink.ErrConflict)
	}
	return m.storeLocked(key, bytes.Clone(data)), nil
}

// List implements [sink.Sink].
func (m *Memory) List(ctx context.Context, prefix string) iter.Seq2[sink.Object, error] {
	return m.list(ctx, prefix, true)
}

// Children implements [sink.Sink].
func (m *Memory) Children(ctx context.Context, prefix string) iter.Seq2[sink.Object, error] {
	return m.list(ctx, prefix, false)
}

func (m *Memory) list(ctx context.Context, prefix string, deep bool) iter.Seq2[sink.Object, error] {
	return func(yield func(sink.Object, error) bool) {
		if err := m.beginOperation(ctx, "list", prefix); err != nil {
			yield(sink.Object{}, err)
			return
		}
		found := map[string]sink.Object{}
		m.mu.Lock()
		for key, o := range m.objects {
			if rest, below := strings.CutPrefix(key, prefix); below {
				if name, _, nested := strings.Cut(rest, "/"); nested && !deep {
					o.Object = sink.Object{Key: prefix + name + "/"}
				}
				found[o.Key] = o.Object
			}
		}
		m.mu.Unlock()
		for _, key := range slices.Sorted(maps.Keys(found)) {
			if !yield(found[key], nil) {
				return
			}
		}
	}
}

// Delete implements [sink.Sink].
func (m *Memory) Delete(ctx context.Context, keys ...string) error {
	for _, key := range keys {
		if err := m.beginOperation(ctx, "delete", key); err != nil {
			return err
		}
		m.mu.Lock()
		delete(m.objects, key)
		m.mu.Unlock()
	}
	return nil
}
