package sink

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"slices"
	"strings"
)

// maxSmall bounds what Load and Swap hold in memory, in bytes.
const maxSmall = 16 << 20

// errShort is damage to an object, which no retry mends.
var errShort = fmt.Errorf("the object ends before the range does: %w", io.ErrUnexpectedEOF)

// backend is a kind of store. It is given only sound keys, and its errors need not name them.
type backend interface {
	open(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error)
	put(ctx context.Context, key string, body *io.SectionReader) error
	load(ctx context.Context, key string) ([]byte, Version, error)
	swap(ctx context.Context, key string, expected Version, data []byte) (Version, error)
	// list returns early once yield has returned false.
	list(ctx context.Context, prefix string, deep bool, yield func(Object) bool) error
	delete(ctx context.Context, keys []string) error
}

// front makes a Sink of a backend: it checks what goes in, and words the errors that come out.
type front struct {
	backend backend
	// place is what a key follows in an error.
	place string
}

// CheckKey refuses, with [fs.ErrInvalid], a key that could not be a path below a directory.
func CheckKey(key string) error {
	for name := range strings.SplitSeq(key, "/") {
		if name == "" || name == "." || name == ".." || strings.ContainsRune(name, 0) || isTemporary(name) {
			return fmt.Errorf("%w: %q is not a key, since no part of one can be %q", fs.ErrInvalid, key, name)
		}
	}
	return nil
}

// CheckPrefix refuses, with [fs.ErrInvalid], what List does not take.
func CheckPrefix(prefix string) error {
	if folder, ok := strings.CutSuffix(prefix, "/"); ok {
		return CheckKey(folder)
	} else if prefix != "" {
		return fmt.Errorf("%w: the prefix %q does not end with a slash", fs.ErrInvalid, prefix)
	}
	return nil
}

func (f front) Open(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error) {
	if offset < 0 {
		return nil, fmt.Errorf("%w: read %q from byte %d", fs.ErrInvalid, key, offset)
	}
	var body io.ReadCloser
	err := f.do(ctx, "read", key, func() (err error) {
		body, err = f.backend.open(ctx, key, offset, length)
		return err
	})
	if err != nil {
		return nil, err
	}
	return &reader{body, length, func(err error) error { return f.fail("read", key, err) }}, nil
}

func (f front) Put(ctx context.Context, key string, body io.ReaderAt, size int64) error {
	if size < 0 {
		return fmt.Errorf("%w: write %d bytes to %q", fs.ErrInvalid, size, key)
	}
	// Found midway, this would be blamed on the store, and retried.
	if n, err := body.ReadAt(make([]byte, min(size, 1)), max(size-1, 0)); n == 0 && size > 0 {
		return fmt.Errorf("write %q: read the last of its %d bytes: %w", f.place+key, size, err)
	}
	return f.do(ctx, "write", key, func() error { return f.backend.put(ctx, key, io.NewSectionReader(body, 0, size)) })
}

func (f front) Load(ctx context.Context, key string) (data []byte, version Version, err error) {
	err = f.do(ctx, "read", key, func() error {
		data, version, err = f.backend.load(ctx, key)
		return err
	})
	return data, version, err
}

func (f front) Swap(ctx context.Context, key string, expected Version, data []byte) (version Version, err error) {
	if len(data) > maxSmall {
		return "", fmt.Errorf("%w: swap %q for more than %d MiB", fs.ErrInvalid, key, maxSmall>>20)
	}
	err = f.do(ctx, "swap", key, func() error {
		version, err = f.backend.swap(ctx, key, expected, data)
		return err
	})
	return version, err
}

func (f front) List(ctx context.Context, prefix string) iter.Seq2[Object, error] {
	return f.list(ctx, prefix, true)
}

func (f front) Children(ctx context.Context, prefix string) iter.Seq2[Object, error] {
	return f.list(ctx, prefix, false)
}

func (f front) list(ctx context.Context, prefix string, deep bool) iter.Seq2[Object, error] {
	return func(yield func(Object, error) bool) {
		err := CheckPrefix(prefix)
		if err == nil {
			err = f.fail("list", prefix, f.backend.list(ctx, prefix, deep, func(o Object) bool { return yield(o, nil) }))
		}
		if err != nil {
			yield(Object{}, err)
		}
	}
}

func (f front) Delete(ctx context.Context, keys ...string) error {
	for _, key := range keys {
		if err := CheckKey(key); err != nil {
			return err
		}
	}
	return f.fail("delete from", "", f.backend.delete(ctx, keys))
}

func (f front) do(ctx context.Context, verb, key string, operation func() error) error {
	if err := CheckKey(key); err != nil {
		return err
	}
	if err := ctx.Err(); err != nil {
		return f.fail(verb, key, err)
	}
	return f.fail(verb, key, operation())
}

// fail counts as unavailable whatever is not an answer about the object.
func (f front) fail(verb, key string, err error) error {
	if err == nil {
		return nil
	}
	answers := []error{ErrNotFound, ErrConflict, ErrUnconditional, errShort}
	if !slices.ContainsFunc(answers, func(answer error) bool { return errors.Is(err, answer) }) {
		err = fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	return fmt.Errorf("%s %q: %w", verb, f.place+key, err)
}

// reader gives exactly the bytes that were asked for, or an error.
type reader struct {
	io.ReadCloser
	// left is negative for all that there is.
	left int64
	fail func(error) error
}

func (r *reader) Read(p []byte) (int, error) {
	if r.left == 0 {
		return 0, io.EOF
	} else if r.left > 0 {
		p = p[:min(int64(len(p)), r.left)]
	}
	n, err := r.ReadCloser.Read(p)
	r.left -= int64(n)
	if err != io.EOF {
		return n, r.fail(err)
	} else if r.left > 0 {
		return n, r.fail(errShort)
	}
	return n, io.EOF
}

func readSmall(r io.Reader) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, maxSmall+1))
	if len(data) > maxSmall {
		return nil, fmt.Errorf("the object has more than %d MiB; see what else writes there", maxSmall>>20)
	}
	return data, err
}
