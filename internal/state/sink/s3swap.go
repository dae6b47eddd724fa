package sink

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"net/http"
	"path"

	"github.com/aws/aws-sdk-go-v2/service/s3"

	"dormouse/internal/syncx"
)

// writeIDKey is the metadata that tells one conditional write from any other, even of the same bytes.
const writeIDKey = "dormouse-write"

// spelling is the format of a version in If-Match.
type spelling string

const (
	quoted spelling = `"%s"`
	// bare is against RFC 9110, but all that some stores take, such as Ceph 16 and DigitalOcean's.
	bare spelling = "%s"
)

func (b bucket) swap(ctx context.Context, key string, expected Version, data []byte) (Version, error) {
	if b.swapLocks != nil {
		return b.swapUnconditionally(ctx, key, expected, data)
	}
	spelling, err := b.conditions.establish(ctx, func() (spelling, error) {
		p := newProbe(b, path.Dir(key)) // beside the key, since a policy may allow writes nowhere else
		defer p.cleanUp(ctx)            //nolint:errcheck // what stays is a few bytes, and Probe reports it
		p.shortenRetention(ctx)
		return p.testConditions(ctx)
	})
	if err != nil {
		return "", err
	}
	return b.putIf(ctx, key, expected, spelling, data)
}

// putIf makes a conditional write.
func (b bucket) putIf(ctx context.Context, key string, expected Version, spelling spelling, data []byte, options ...requestOption) (Version, error) {
	writeID := rand.Text()
	in := s3.PutObjectInput{Key: &key, Metadata: map[string]string{writeIDKey: writeID}}
	if expected == "" {
		in.IfNoneMatch = new("*")
	} else {
		in.IfMatch = new(fmt.Sprintf(string(spelling), expected))
	}
	var mayHaveWritten bool
	noteDoubt := observe(func(response *http.Response) {
		if response == nil || response.StatusCode >= http.StatusInternalServerError {
			mayHaveWritten = true
		}
	})
	out, err := b.putObject(ctx, in, sectionOf(data), append([]requestOption{noteDoubt}, options...)...)
	switch r := refusalIn(err); {
	case err == nil:
		return versionIn(out.ETag)
	case r.unimplemented():
		return "", flaw{evidence: fmt.Sprintf("it responds to them with %d %s", r.status, http.StatusText(r.status))}
	case r.status != http.StatusPreconditionFailed && r.code != "NoSuchKey": // which If-Match gets for a deleted object
		return "", err
	case mayHaveWritten: // the retry may have lost to our own first attempt
		return b.findWrite(ctx, key, writeID)
	}
	return "", ErrConflict
}

// findWrite returns an object's version if the given write made it, and otherwise ErrConflict.
func (b bucket) findWrite(ctx context.Context, key, writeID string) (Version, error) {
	out, err := b.get(ctx, key, nil)
	if errors.Is(err, ErrNotFound) {
		return "", ErrConflict
	} else if err != nil {
		return "", err
	}
	defer out.Body.Close()
	if out.Metadata[writeIDKey] != writeID {
		return "", ErrConflict
	}
	return versionIn(out.ETag)
}

// swapUnconditionally is swap for a store without conditional writes. A lock orders
// this sink's own swaps. Another writer is noticed if it writes before our first
// read, or between our write and our second read, but not in between.
func (b bucket) swapUnconditionally(ctx context.Context, key string, expected Version, data []byte) (Version, error) {
	lock := b.swapLocks.of(key)
	if err := lock.Acquire(ctx); err != nil {
		return "", err
	}
	defer lock.Release()

	before, err := b.currentVersion(ctx, key)
	if err != nil {
		return "", err
	}
	if before != expected {
		return "", ErrConflict
	}
	out, err := b.putObject(ctx, s3.PutObjectInput{Key: &key}, sectionOf(data))
	if err != nil {
		return "", err
	}
	written, err := versionIn(out.ETag)
	if err != nil {
		return "", err
	}
	// The write is done, so a read that fails or is out of date does not count against it.
	after, err := b.currentVersion(ctx, key)
	if err == nil && after != written && after != before {
		return "", ErrConflict
	}
	return written, nil
}

// currentVersion returns the empty version if there is no such object.
func (b bucket) currentVersion(ctx context.Context, key string) (Version, error) {
	_, version, err := b.load(ctx, key)
	if errors.Is(err, ErrNotFound) {
		return "", nil
	}
	return version, err
}

func sectionOf(data []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data)))
}

// keyLocks is a fixed number of locks, among which keys are shared out by their hash.
type keyLocks struct {
	seed  maphash.Seed
	locks [64]syncx.Semaphore
}

func newKeyLocks() *keyLocks {
	k := &keyLocks{seed: maphash.MakeSeed()}
	for i := range k.locks {
		k.locks[i] = syncx.NewSemaphore(1)
	}
	return k
}

func (k *keyLocks) of(key string) syncx.Semaphore {
	return k.locks[maphash.String(k.seed, key)%uint64(len(k.locks))]
}
