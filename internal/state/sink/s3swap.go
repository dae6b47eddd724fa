package sink

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path"

	"github.com/aws/aws-sdk-go-v2/service/s3"
)

// writeIDKey is the metadata key of a random ID that distinguishes a conditional write from any other,
// even one of the same bytes.
const writeIDKey = "dormouse-write"

// etagFormat is the printf format of a version in If-Match.
type etagFormat string

const (
	quotedETag etagFormat = `"%s"`
	// bareETag violates RFC 9110, but some stores accept nothing else, such as Ceph 16 and DigitalOcean's.
	bareETag etagFormat = "%s"
)

// swap writes data to key if the object's present version is the expected one, and otherwise returns ErrConflict. If
// conditional writes are off it calls swapUnconditionally. Otherwise it first tests, once, that the store enforces them,
// with objects beside key.
func (b bucket) swap(ctx context.Context, key string, expected Version, data []byte) (Version, error) {
	if b.swapLocks != nil {
		return b.swapUnconditionally(ctx, key, expected, data)
	}
	format, err := b.conditions.ensureTested(ctx, func() (etagFormat, error) {
		p := newProbe(b, path.Dir(key)) // beside the key, since a policy may allow writes nowhere else
		defer p.cleanUp(ctx)            //nolint:errcheck // what stays is a few bytes, and Probe reports it
		p.shortenRetention(ctx)
		return p.testConditions(ctx)
	})
	if err != nil {
		return "", err
	}
	return b.putIf(ctx, key, expected, format, data)
}

// putIf uploads data on the condition that the object has the expected version, or does not exist if expected is empty.
// It returns the new version, ErrConflict if the condition failed, or ErrUnconditional if the store lacks conditions. If
// an earlier attempt of the request may have written, it reads the object back before it reports a conflict.
func (b bucket) putIf(ctx context.Context, key string, expected Version, format etagFormat, data []byte, options ...requestOption) (Version, error) {
	writeID := rand.Text()
	in := s3.PutObjectInput{Key: &key, Metadata: map[string]string{writeIDKey: writeID}}
	if expected == "" {
		in.IfNoneMatch = new("*")
	} else {
		in.IfMatch = new(fmt.Sprintf(string(format), expected))
	}
	var mayHaveWritten bool
	detectPossibleWrite := observeResponses(func(response *http.Response) {
		if response == nil || response.StatusCode >= http.StatusInternalServerError {
			mayHaveWritten = true
		}
	})
	out, err := b.putObject(ctx, in, sectionOf(data), append([]requestOption{detectPossibleWrite}, options...)...)
	switch e := asS3Error(err); {
	case err == nil:
		return versionFromETag(out.ETag)
	case e.unimplemented():
		return "", unconditionalError(fmt.Sprintf("it responds to them with %d %s", e.status, http.StatusText(e.status)), false)
	case e.status != http.StatusPreconditionFailed && e.code != "NoSuchKey": // If-Match on a deleted object gives NoSuchKey
		return "", err
	case mayHaveWritten: // the retry may have lost to our own first attempt
		return b.findWrite(ctx, key, writeID)
	}
	return "", ErrConflict
}

// findWrite requests an object, and returns its version if its metadata has this writeID, and otherwise ErrConflict.
func (b bucket) findWrite(ctx context.Context, key, writeID string) (Version, error) {
	out, err := b.getObject(ctx, key, nil)
	if errors.Is(err, ErrNotFound) {
		return "", ErrConflict
	} else if err != nil {
		return "", err
	}
	defer out.Body.Close()
	if out.Metadata[writeIDKey] != writeID {
		return "", ErrConflict
	}
	return versionFromETag(out.ETag)
}

// swapUnconditionally is swap for a store without conditional writes. A lock orders
// this sink's own swaps. Another writer is noticed if it writes before our first
// read, or between our write and our second read, but not in between.
func (b bucket) swapUnconditionally(ctx context.Context, key string, expected Version, data []byte) (Version, error) {
	release, err := b.swapLocks.Acquire(ctx, key)
	if err != nil {
		return "", err
	}
	defer release()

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
	written, err := versionFromETag(out.ETag)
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

// currentVersion reads an object and returns its version, which is empty if the object does not exist.
func (b bucket) currentVersion(ctx context.Context, key string) (Version, error) {
	_, version, err := b.load(ctx, key)
	if errors.Is(err, ErrNotFound) {
		return "", nil
	}
	return version, err
}

// sectionOf returns a reader of data, in the form that uploads take.
func sectionOf(data []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data)))
}
