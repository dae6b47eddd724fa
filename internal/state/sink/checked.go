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

// maxSmallObject limits the size in bytes of the objects that Load and Swap keep in memory.
const maxSmallObject = 16 << 20

// errObjectTooShort means that an object is damaged, so a retry would not help.
var errObjectTooShort = fmt.Errorf("the object ends before the range does: %w", io.ErrUnexpectedEOF)

// backend is a kind of store: a directory or a bucket. It is given only valid keys, and its errors need
// not name them.
type backend interface {
	open(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error)
	put(ctx context.Context, key string, body *io.SectionReader) error
	load(ctx context.Context, key string) ([]byte, Version, error)
	swap(ctx context.Context, key string, expected Version, data []byte) (Version, error)
	// list returns early once yield has returned false.
	list(ctx context.Context, prefix string, deep bool, yield func(Object) bool) error
	delete(ctx context.Context, keys []string) error
}

// checkedSink implements Sink on a backend. It validates the arguments, and adds the operation and the key
// to errors.
type checkedSink struct {
	backend backend
	// displayPrefix is the sink's path or URL, which is put before keys in errors.
	displayPrefix string
}

// CheckKey returns [fs.ErrInvalid] if any part of key between slashes is empty, "." or "..", has a NUL, or begins with
// temporaryPrefix.
func CheckKey(key string) error {
	for name := range strings.SplitSeq(key, "/") {
		if name == "" || name == "." || name == ".." || strings.ContainsRune(name, 0) || isTemporary(name) {
			return fmt.Errorf("%w: %q is not a key, since no part of one can be %q", fs.ErrInvalid, key, name)
		}
	}
	return nil
}

// CheckPrefix returns [fs.ErrInvalid] unless prefix is empty, or is a valid key followed by a slash.
func CheckPrefix(prefix string) error {
	if folder, ok := strings.CutSuffix(prefix, "/"); ok {
		return CheckKey(folder)
	} else if prefix != "" {
		return fmt.Errorf("%w: the prefix %q does not end with a slash", fs.ErrInvalid, prefix)
	}
	return nil
}

func (s checkedSink) Open(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error) {
	if offset < 0 {
		return nil, fmt.Errorf("%w: read %q from byte %d", fs.ErrInvalid, key, offset)
	}
	var body io.ReadCloser
	err := s.runChecked(ctx, "read", key, func() (err error) {
		body, err = s.backend.open(ctx, key, offset, length)
		return err
	})
	if err != nil {
		return nil, err
	}
	return &rangeReader{body, length, func(err error) error { return s.wrapError("read", key, err) }}, nil
}

func (s checkedSink) Put(ctx context.Context, key string, body io.ReaderAt, size int64) error {
	if size < 0 {
		return fmt.Errorf("%w: write %d bytes to %q", fs.ErrInvalid, size, key)
	}
	// A body that is too short is detected here. During the upload, it would look like a failure of the
	// store, and be retried.
	if n, err := body.ReadAt(make([]byte, min(size, 1)), max(size-1, 0)); n == 0 && size > 0 {
		return fmt.Errorf("write %q: read the last of its %d bytes: %w", s.displayPrefix+key, size, err)
	}
	return s.runChecked(ctx, "write", key, func() error { return s.backend.put(ctx, key, io.NewSectionReader(body, 0, size)) })
}

func (s checkedSink) Load(ctx context.Context, key string) (data []byte, version Version, err error) {
	err = s.runChecked(ctx, "read", key, func() error {
		data, version, err = s.backend.load(ctx, key)
		return err
	})
	return data, version, err
}

func (s checkedSink) Swap(ctx context.Context, key string, expected Version, data []byte) (version Version, err error) {
	if len(data) > maxSmallObject {
		return "", fmt.Errorf("%w: swap %q for more than %d MiB", fs.ErrInvalid, key, maxSmallObject>>20)
	}
	err = s.runChecked(ctx, "swap", key, func() error {
		version, err = s.backend.swap(ctx, key, expected, data)
		return err
	})
	return version, err
}

func (s checkedSink) List(ctx context.Context, prefix string) iter.Seq2[Object, error] {
	return s.list(ctx, prefix, true)
}

func (s checkedSink) Children(ctx context.Context, prefix string) iter.Seq2[Object, error] {
	return s.list(ctx, prefix, false)
}

// list implements List if deep is set, and otherwise Children.
func (s checkedSink) list(ctx context.Context, prefix string, deep bool) iter.Seq2[Object, error] {
	return func(yield func(Object, error) bool) {
		err := CheckPrefix(prefix)
		if err == nil {
			err = s.wrapError("list", prefix, s.backend.list(ctx, prefix, deep, func(o Object) bool { return yield(o, nil) }))
		}
		if err != nil {
			yield(Object{}, err)
		}
	}
}

func (s checkedSink) Delete(ctx context.Context, keys ...string) error {
	for _, key := range keys {
		if err := CheckKey(key); err != nil {
			return err
		}
	}
	return s.wrapError("delete from", "", s.backend.delete(ctx, keys))
}

// runChecked runs operation unless key is invalid or ctx has ended, and wraps its error with wrapError.
func (s checkedSink) runChecked(ctx context.Context, verb, key string, operation func() error) error {
	if err := CheckKey(key); err != nil {
		return err
	}
	if err := ctx.Err(); err != nil {
		return s.wrapError(verb, key, err)
	}
	return s.wrapError(verb, key, operation())
}

// wrapError adds the operation and the key to err, which may be nil. It also adds ErrUnavailable, unless
// err is a definite result such as ErrNotFound or ErrConflict.
func (s checkedSink) wrapError(verb, key string, err error) error {
	if err == nil {
		return nil
	}
	definite := []error{ErrNotFound, ErrConflict, ErrUnconditional, errObjectTooShort}
	if !slices.ContainsFunc(definite, func(result error) bool { return errors.Is(err, result) }) {
		err = fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	return fmt.Errorf("%s %q: %w", verb, s.displayPrefix+key, err)
}

// rangeReader returns exactly the number of bytes that were requested, or an error.
type rangeReader struct {
	io.ReadCloser
	// left is how many bytes remain to be read. It is negative to read to the object's end.
	left      int64
	wrapError func(error) error
}

func (r *rangeReader) Read(p []byte) (int, error) {
	if r.left == 0 {
		return 0, io.EOF
	} else if r.left > 0 {
		p = p[:min(int64(len(p)), r.left)]
	}
	n, err := r.ReadCloser.Read(p)
	r.left -= int64(n)
	if err != io.EOF {
		return n, r.wrapError(err)
	} else if r.left > 0 {
		return n, r.wrapError(errObjectTooShort)
	}
	return n, io.EOF
}

// readSmallObject reads r to its end, and fails if it has more than maxSmallObject bytes.
func readSmallObject(r io.Reader) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, maxSmallObject+1))
	if len(data) > maxSmallObject {
		return nil, withAdvice(fmt.Errorf("the object has more than %d MiB", maxSmallObject>>20), "see what else writes there")
	}
	return data, err
}
