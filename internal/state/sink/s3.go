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
	"unicode"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/aws/smithy-go/middleware"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"dormouse/config"
	"dormouse/internal/ctxsync"
)

// maxBatch is how many keys S3 deletes in one request.
const maxBatch = 1000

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
}

func newBucket(settings config.Sink, dial dialFunc) Sink {
	settings.Prefix = ""
	return front{bucket{&settings.Bucket, newSession(settings, dial), &conditions{turn: ctxsync.NewTurn()}}, settings.String()}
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
	_, err := call(ctx, b.session, (*s3.Client).PutObject, &s3.PutObjectInput{Bucket: b.name, Key: &key, Body: body})
	return err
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

func (b bucket) delete(ctx context.Context, keys []string) error {
	for batch := range slices.Chunk(keys, maxBatch) {
		left, err := b.deleteBatch(ctx, batch)
		if err != nil {
			return err
		}
		// On its own, a key gets the usual retries and the usual explanation.
		for _, key := range left {
			_, err := call(ctx, b.session, (*s3.Client).DeleteObject, &s3.DeleteObjectInput{Bucket: b.name, Key: &key})
			if err != nil && refusalIn(err).code != "NoSuchKey" {
				return fmt.Errorf("%q: %w", key, err)
			}
		}
	}
	return nil
}

// deleteBatch deletes what it can in one request, and returns the rest.
func (b bucket) deleteBatch(ctx context.Context, keys []string) (left []string, _ error) {
	var batch []types.ObjectIdentifier
	for _, key := range keys {
		// What XML cannot carry the SDK replaces, which would name another object.
		if strings.ContainsFunc(key, func(r rune) bool { return !unicode.IsGraphic(r) || r == unicode.ReplacementChar }) {
			left = append(left, key)
		} else {
			batch = append(batch, types.ObjectIdentifier{Key: &key})
		}
	}
	if len(batch) < 2 {
		return keys, nil
	}
	in := &s3.DeleteObjectsInput{Bucket: b.name, Delete: &types.Delete{Objects: batch, Quiet: new(true)}}
	out, err := call(ctx, b.session, (*s3.Client).DeleteObjects, in, s3.WithAPIOptions(withMD5))
	if refusalIn(err).status == http.StatusNotImplemented {
		return keys, nil
	} else if err != nil {
		return nil, err
	}
	for _, failed := range out.Errors {
		if key := aws.ToString(failed.Key); !slices.Contains(keys, key) {
			return keys, nil // we cannot tell which one it means
		} else if aws.ToString(failed.Code) != "NoSuchKey" {
			left = append(left, key)
		}
	}
	return left, nil
}

// withMD5 sends Content-MD5, which every store takes, in place of the SDK's CRC32, which many do not.
func withMD5(stack *middleware.Stack) error {
	if _, err := stack.Finalize.Remove("AWSChecksum:ComputeInputPayloadChecksum"); err != nil {
		return err
	}
	return smithyhttp.AddContentChecksumMiddleware(stack)
}
