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

// New returns the sink that settings describe, without touching it. It takes
// whole keys: the prefix is for the caller to add.
func New(settings config.Sink) Sink {
	if settings.Type != config.S3Sink {
		return Dir(settings.Path)
	}
	return newBucket(settings, (&net.Dialer{Timeout: dialPatience, Control: limitUnsent}).DialContext)
}

// bucket keeps objects in S3, or in a store that speaks its protocol.
type bucket struct {
	name       *string
	session    *session
	conditions *conditions
	// swapLocks is nil unless the settings do without conditional writes.
	swapLocks *keyLocks
}

func newBucket(settings config.Sink, dial dialFunc) Sink {
	settings.Prefix = ""
	b := bucket{name: &settings.Bucket, session: newSession(settings, dial), conditions: &conditions{turn: syncx.NewSemaphore(1)}}
	if settings.NoConditionalWrites {
		b.swapLocks = newKeyLocks()
	}
	return front{backend: b, place: settings.String()}
}

func (b bucket) get(ctx context.Context, key string, span *string) (*s3.GetObjectOutput, error) {
	out, err := call(ctx, b.session, (*s3.Client).GetObject, &s3.GetObjectInput{Bucket: b.name, Key: &key, Range: span})
	// A bare 404 may come from a missing bucket, or from a server that is no store at all.
	if r := refusalIn(err); r.code == "NoSuchKey" {
		return nil, ErrNotFound
	} else if r.status == http.StatusRequestedRangeNotSatisfiable {
		return nil, errShort
	}
	return out, err
}

func (b bucket) open(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error) {
	out, err := b.get(ctx, key, byteRange(offset, length))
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
		err = errShort
	}
	if err != nil {
		out.Body.Close()
		return nil, err
	}
	return out.Body, nil
}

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

// putObject makes every upload. Amazon wants a checksum with each one in a bucket
// with Object Lock. That costs a pass over the body, so it is sent only once the
// store has refused an upload without it.
func (b bucket) putObject(ctx context.Context, in s3.PutObjectInput, body *io.SectionReader, options ...requestOption) (*s3.PutObjectOutput, error) {
	send := func(options ...requestOption) (*s3.PutObjectOutput, error) {
		in.Bucket, in.Body = b.name, io.NewSectionReader(body, 0, body.Size())
		return call(ctx, b.session, (*s3.Client).PutObject, &in, options...)
	}
	if !b.session.needsMD5.Load() {
		out, err := send(options...)
		if !refusalIn(err).wantsChecksum() {
			return out, err
		}
		b.session.needsMD5.Store(true)
	}
	return send(append(slices.Clip(options), withMD5)...)
}

func (b bucket) load(ctx context.Context, key string) ([]byte, Version, error) {
	out, err := b.get(ctx, key, nil)
	if err != nil {
		return nil, "", err
	}
	defer out.Body.Close()
	data, err := readSmall(out.Body)
	if err != nil {
		return nil, "", err
	}
	version, err := versionIn(out.ETag)
	return data, version, err
}

func versionIn(etag *string) (Version, error) {
	if version := Version(strings.Trim(aws.ToString(etag), `"`)); version != "" {
		return version, nil
	}
	return "", errors.New("the answer has no ETag; check that the endpoint is that of an S3 API")
}

func (b bucket) list(ctx context.Context, prefix string, deep bool, yield func(Object) bool) error {
	// XML cannot carry every character that a key may have.
	in := &s3.ListObjectsV2Input{Bucket: b.name, Prefix: &prefix, EncodingType: types.EncodingTypeUrl}
	if !deep {
		in.Delimiter = new("/")
	}
	for previous := prefix; ; {
		page, err := call(ctx, b.session, (*s3.Client).ListObjectsV2, in)
		if err != nil {
			return err
		}
		objects, err := objectsIn(page)
		if err != nil {
			return err
		}
		for _, o := range objects {
			// Consoles mark a folder with an object of its name, and some stores
			// repeat a folder on the next page. Others' keys may be no paths at all.
			key, folder := strings.CutSuffix(o.Key, "/")
			if o.Key == previous || folder && deep || CheckKey(key) != nil {
				continue
			}
			if previous = o.Key; folder {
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
			return errors.New("the listing breaks off with no way to go on; use a store that has ListObjectsV2")
		}
		in.ContinuationToken = page.NextContinuationToken
	}
}

// objectsIn returns a page's objects and folders, in order.
func objectsIn(page *s3.ListObjectsV2Output) (objects []Object, err error) {
	if page.IsTruncated == nil { // the SDK takes any web page for an empty listing
		return nil, errors.New("the answer is not a listing; check that the endpoint is that of an S3 API")
	}
	for _, o := range page.Contents {
		version, _ := versionIn(o.ETag) // without one, there is still the size and the time
		objects = append(objects, Object{aws.ToString(o.Key), aws.ToInt64(o.Size), aws.ToTime(o.LastModified), version})
	}
	for _, folder := range page.CommonPrefixes {
		objects = append(objects, Object{Key: aws.ToString(folder.Prefix)})
	}
	if page.EncodingType == types.EncodingTypeUrl { // not every store does as it was asked
		for i := range objects {
			if objects[i].Key, err = url.QueryUnescape(objects[i].Key); err != nil {
				return nil, fmt.Errorf("a key in the listing: %w", err)
			}
		}
	}
	slices.SortFunc(objects, func(a, b Object) int { return strings.Compare(a.Key, b.Key) })
	return objects, nil
}
