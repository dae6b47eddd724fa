package snapshot

import (
	"bytes"
	"context"
	"crypto/sha256"

	"dormouse/internal/state/sparse"
)

// copySize is how much of a file is read at a time, when it is not being split into chunks.
const copySize = 256 << 10

// splitFile cuts a file's data into chunks, skipping holes, and calls use with each chunk and its offset.
// The data is valid only until use returns.
func (t *sourceTree) splitFile(ctx context.Context, f file, e *entry, use func(at int64, data []byte) error) error {
	c := chunkerFor(e.allocated)
	for x, err := range sparse.Extents(int(f), 0, e.size) {
		if err != nil {
			return err
		}
		buf := t.buffer.sized(int(min(x.Length, int64(c.maxChunkLen()+1<<20))))
		var pending []byte
		for at := x.Offset; at < x.End(); {
			if err := ctx.Err(); err != nil {
				return err
			}
			// A chunk boundary must not depend on where a read happened to end.
			if left := x.End() - at; int64(len(pending)) < min(left, int64(c.maxChunkLen())) {
				kept := copy(buf, pending)
				pending = buf[:min(left, int64(len(buf)))]
				if err := f.readAt(pending[kept:], at+int64(kept)); err != nil {
					return err
				}
			}
			n := c.firstChunkLen(pending)
			if err := use(at, pending[:n]); err != nil {
				return err
			}
			pending, at = pending[n:], at+int64(n)
		}
	}
	return nil
}

// contentMatches reports whether f, which has e's size, has the content that e's chunks describe. It
// treats zeros and holes as equal, since a filesystem may turn one into the other.
func (t *sourceTree) contentMatches(ctx context.Context, f file, e *entry) (bool, error) {
	f.awaitWrite()
	var end int64
	for _, c := range e.chunks {
		if zero, err := t.isZero(ctx, f, end, c.at); !zero {
			return false, err
		}
		if err := ctx.Err(); err != nil {
			return false, err
		}
		data := t.buffer.sized(int(c.size))
		if err := f.readAt(data, c.at); err != nil || sha256.Sum256(data) != c.sum {
			return false, err
		}
		end = c.end()
	}
	return t.isZero(ctx, f, end, e.size)
}

// isZero reports whether f has only zeros and holes between two offsets.
func (t *sourceTree) isZero(ctx context.Context, f file, from, to int64) (bool, error) {
	zero := true
	err := t.eachBlock(ctx, f, from, to, func(_ int64, data []byte) (bool, error) {
		zero = bytes.Count(data, []byte{0}) == len(data)
		return zero, nil
	})
	return zero && err == nil, err
}

// eachBlock reads the data between two offsets in blocks, skipping holes. It calls use with each block
// until that returns false or an error.
func (t *sourceTree) eachBlock(ctx context.Context, f file, from, to int64, use func(at int64, data []byte) (bool, error)) error {
	for x, err := range sparse.Extents(int(f), from, to) {
		if err != nil {
			return err
		}
		for at := x.Offset; at < x.End(); at += copySize {
			if err := ctx.Err(); err != nil {
				return err
			}
			data := t.buffer.sized(int(min(x.End()-at, copySize)))
			if err := f.readAt(data, at); err != nil {
				return err
			}
			if more, err := use(at, data); err != nil || !more {
				return err
			}
		}
	}
	return nil
}
