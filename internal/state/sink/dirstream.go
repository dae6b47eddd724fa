package sink

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"sync"
)

// readAhead is how many bytes of an object one operation reads.
const readAhead = 256 << 10

var readBuffers = sync.Pool{New: func() any { return new([readAhead]byte) }}

// objectReader reads an object of a directory sink. It reads into a buffer of
// its own, since an abandoned read must not write to the caller's.
type objectReader struct {
	ctx context.Context
	dir *directory
	key string

	// fileMu is held by the operation that uses the fields below, which may be an abandoned one.
	fileMu sync.Mutex
	file   *os.File
	buffer *[readAhead]byte
	offset int64
	// left is how many bytes are still wanted, or negative for all.
	left int64

	// ready is data that has been read from the file but not yet returned by Read. err is returned after it.
	ready []byte
	err   error
}

// open returns a reader of an object from offset. It reads the first block at once, so that a missing
// object fails here.
func (d *directory) open(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error) {
	r := &objectReader{ctx: ctx, dir: d, key: key, offset: offset, left: length, buffer: readBuffers.Get().(*[readAhead]byte)}
	r.refill()
	if r.err != nil && !errors.Is(r.err, io.EOF) {
		err := r.err
		r.Close()
		return nil, err
	}
	return r, nil
}

func (r *objectReader) Read(p []byte) (int, error) {
	if len(r.ready) == 0 && r.err == nil {
		r.refill()
	}
	if len(r.ready) == 0 {
		return 0, r.err
	}
	n := copy(p, r.ready)
	r.ready = r.ready[n:]
	return n, nil
}

// refill reads the next block into r.ready, as an operation that can be abandoned. It sets r.err on a
// failure or at the end.
func (r *objectReader) refill() {
	r.ready, r.err = runOperation(r.ctx, r.dir.newOperation(reading, r.key), r.readBlock)
	if r.err == nil && len(r.ready) < readAhead {
		r.err = io.EOF
	}
}

// readBlock reads up to readAhead bytes into the reader's buffer, and returns them. It opens the file for
// the first block, and closes it after a short block, which is the last.
func (r *objectReader) readBlock(ctx context.Context) ([]byte, error) {
	r.fileMu.Lock()
	defer r.fileMu.Unlock()
	if err := ctx.Err(); err != nil { // the reader may have been closed
		return nil, err
	}
	if r.file == nil {
		file, err := r.dir.openFile(r.key, r.offset)
		if err != nil {
			return nil, err
		}
		r.file = file
	}
	block := r.buffer[:]
	if r.left >= 0 {
		block = block[:min(r.left, readAhead)]
	}
	n, err := r.file.ReadAt(block, r.offset)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	r.offset += int64(n)
	r.left -= int64(n)
	if n < readAhead {
		r.file.Close()
		r.file = nil
	}
	return block[:n], nil
}

// Close releases the reader. It does not wait for the file to be closed, since that can block too.
func (r *objectReader) Close() error {
	if errors.Is(r.err, fs.ErrClosed) {
		return nil
	}
	finished := errors.Is(r.err, io.EOF)
	r.ready, r.err = nil, fs.ErrClosed
	if finished {
		readBuffers.Put(r.buffer)
		return nil
	}
	go func() {
		r.fileMu.Lock()
		defer r.fileMu.Unlock()
		if r.file != nil {
			r.file.Close()
		}
		readBuffers.Put(r.buffer)
	}()
	return nil
}

// revocableReader is the content of a write. After revoke, an abandoned write can no longer read it, so
// the caller is free to reuse the underlying memory.
type revocableReader struct {
	mu sync.Mutex
	// content is nil after revoke.
	content io.Reader
}

func (b *revocableReader) Read(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.content == nil {
		return 0, fs.ErrClosed
	}
	return b.content.Read(p)
}

// revoke waits for a Read that is under way, and makes all later ones fail.
func (b *revocableReader) revoke() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.content = nil
}
