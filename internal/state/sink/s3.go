package sink

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"dormouse/config"
	"dormouse/internal/syncx"
)

// New returns the sink that settings describe, without accessing it. The sink takes whole keys: the caller
// adds the prefix.
func New(settings config.Sink) Sink {
	if settings.Type != config.S3Sink {
		return Dir(settings.Path)
	}
	return newBucket(settings, (&net.Dialer{Timeout: dialTimeout, Control: limitUnsent}).DialContext)
}

// bucket is the backend that stores objects in S3, or in a store that speaks its protocol.
type bucket struct {
	name       *string
	session    *session
	conditions *conditionSupport
	// swapLocks orders the swaps of each key. It is nil unless the settings turn conditional writes off.
	swapLocks *syncx.KeyedLock[string]
}

// newBucket returns the sink for an S3 bucket, whose connections are made by dial.
func newBucket(settings config.Sink, dial dialFunc) Sink {
	settings.Prefix = ""
	b := bucket{name: &settings.Bucket, conditions: &conditionSupport{lock: syncx.NewSemaphore(1)}}
	b.session = &session{settings: settings, dial: dial, connectLock: syncx.NewSemaphore(1)}
	if settings.NoConditionalWrites {
		b.swapLocks = new(syncx.KeyedLock[string])
	}
	return checkedSink{backend: b, displayPrefix: settings.String()}
}

// getObject requests an object, or the part of it in the Range header span if that is not nil. The caller closes the
// body. A missing object gives ErrNotFound, and a span that begins after its end gives errObjectTooShort.
func (b bucket) getObject(ctx context.Context, key string, span *string) (*s3.GetObjectOutput, error) {
	out, err := callS3(ctx, b.session, (*s3.Client).GetObject, &s3.GetObjectInput{Bucket: b.name, Key: &key, Range: span})
	// A 404 without this code may come from a missing bucket, or from a server that is not a store at all.
	if e := asS3Error(err); e.code == "NoSuchKey" {
		return nil, ErrNotFound
	} else if e.status == http.StatusRequestedRangeNotSatisfiable {
		return nil, errObjectTooShort
	}
	return out, err
}

// open returns a reader of an object from offset. It skips any earlier bytes that the store sends.
func (b bucket) open(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error) {
	out, err := b.getObject(ctx, key, byteRange(offset, length))
	if err != nil {
		return nil, err
	}
	var start int64 // a store that ignores Range sends everything
	if out.ContentRange != nil {
		_, err = fmt.Sscanf(*out.ContentRange, "bytes %d-", &start)
	}
	if err != nil || start > offset {
		err = fmt.Errorf("the store sent the range %q when asked from byte %d", *out.ContentRange, offset)
	} else if _, err = io.CopyN(io.Discard, out.Body, offset-start); errors.Is(err, io.EOF) {
		err = errObjectTooShort
	}
	if err != nil {
		out.Body.Close()
		return nil, err
	}
	return out.Body, nil
}

// byteRange returns the Range header for length bytes from offset, or nil for the whole object. A negative
// length reads to the end. If the range may be empty, the header begins one byte early.
func byteRange(offset, length int64) *string {
	if length <= 0 && offset == 0 {
		return nil
	}
	first := offset
	if length <= 0 {
		first-- // HTTP has no empty range, and this one may be empty
	}
	if length < 0 || length > math.MaxInt64-offset {
		return new(fmt.Sprintf("bytes=%d-", first))
	}
	return new(fmt.Sprintf("bytes=%d-%d", first, offset+length-1))
}

func (b bucket) put(ctx context.Context, key string, body *io.SectionReader) error {
	_, err := b.putObject(ctx, s3.PutObjectInput{Key: &key}, body)
	return err
}

// putObject sends a PutObject request; all uploads go through it. Amazon requires a checksum with each
// upload to a bucket with Object Lock. That costs a pass over the body, so it is sent only once the store
// has refused an upload without it.
func (b bucket) putObject(ctx context.Context, in s3.PutObjectInput, body *io.SectionReader, options ...requestOption) (*s3.PutObjectOutput, error) {
	send := func(options ...requestOption) (*s3.PutObjectOutput, error) {
		in.Bucket, in.Body = b.name, io.NewSectionReader(body, 0, body.Size())
		return callS3(ctx, b.session, (*s3.Client).PutObject, &in, options...)
	}
	if !b.session.needsMD5.Load() {
		out, err := send(options...)
		if !asS3Error(err).wantsChecksum() {
			return out, err
		}
		b.session.needsMD5.Store(true)
	}
	return send(append(slices.Clip(options), withMD5)...)
}

// load returns the content of a small object, with its ETag as the version.
func (b bucket) load(ctx context.Context, key string) ([]byte, Version, error) {
	out, err := b.getObject(ctx, key, nil)
	if err != nil {
		return nil, "", err
	}
	defer out.Body.Close()
	data, err := readSmallObject(out.Body)
	if err != nil {
		return nil, "", err
	}
	version, err := versionFromETag(out.ETag)
	return data, version, err
}

// versionFromETag returns an ETag without its quotes, or an error if it is missing.
func versionFromETag(etag *string) (Version, error) {
	if version := Version(strings.Trim(aws.ToString(etag), `"`)); version != "" {
		return version, nil
	}
	return "", withAdvice(errors.New("the answer has no ETag"), "check that the endpoint is that of an S3 API")
}

// list yields the objects below prefix in the order of their keys, page by page. Unless deep is set, it yields folders
// instead of their content. It skips the keys that CheckKey refuses, which include those of a probe's objects.
func (b bucket) list(ctx context.Context, prefix string, deep bool, yield func(Object) bool) error {
	// XML cannot carry every character that a key may have.
	in := &s3.ListObjectsV2Input{Bucket: b.name, Prefix: &prefix, EncodingType: types.EncodingTypeUrl}
	if !deep {
		in.Delimiter = new("/")
	}
	for previous := prefix; ; {
		page, err := callS3(ctx, b.session, (*s3.Client).ListObjectsV2, in)
		if err != nil {
			return err
		}
		objects, err := objectsInPage(page)
		if err != nil {
			return err
		}
		for _, o := range objects {
			// Web consoles mark a folder with an object of its name, and some stores repeat a folder on
			// the next page. Keys that other programs have written may not be valid paths.
			key, folder := strings.CutSuffix(o.Key, "/")
			if o.Key == previous || folder && deep || CheckKey(key) != nil {
				continue
			}
			previous = o.Key
			if folder {
				o = Object{Key: o.Key}
			}
			if !yield(o) {
				return nil
			}
		}
		if !*page.IsTruncated {
			return nil
		}
		if next := aws.ToString(page.NextContinuationToken); next == "" || next == aws.ToString(in.ContinuationToken) {
			return withAdvice(errors.New("the listing breaks off with no way to go on"), "use a store that has ListObjectsV2")
		}
		in.ContinuationToken = page.NextContinuationToken
	}
}

// objectsInPage returns the objects and folders of one page of a listing, sorted by their unescaped keys.
func objectsInPage(page *s3.ListObjectsV2Output) (objects []Object, err error) {
	if page.IsTruncated == nil { // the SDK parses any web page as an empty listing
		return nil, withAdvice(errors.New("the answer is not a listing"), "check that the endpoint is that of an S3 API")
	}
	for _, o := range page.Contents {
		version, _ := versionFromETag(o.ETag) // without an ETag, callers still have the size and the time
		objects = append(objects, Object{aws.ToString(o.Key), aws.ToInt64(o.Size), aws.ToTime(o.LastModified), version})
	}
	for _, folder := range page.CommonPrefixes {
		objects = append(objects, Object{Key: aws.ToString(folder.Prefix)})
	}
	if page.EncodingType == types.EncodingTypeUrl { // some stores ignore the requested encoding
		for i := range objects {
			if objects[i].Key, err = url.QueryUnescape(objects[i].Key); err != nil {
				return nil, fmt.Errorf("a key in the listing: %w", err)
			}
		}
	}
	slices.SortFunc(objects, func(a, b Object) int { return strings.Compare(a.Key, b.Key) })
	return objects, nil
}
