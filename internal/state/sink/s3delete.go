package sink

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"unicode"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
)

// maxBatch is how many keys S3 deletes in one request.
const maxBatch = 1000

// objectRef names what to delete: one version of an object, or the object itself if versionID is empty.
type objectRef struct{ key, versionID string }

// identifier returns ref as the SDK's type.
func (ref objectRef) identifier() types.ObjectIdentifier {
	if ref.versionID == "" {
		return types.ObjectIdentifier{Key: &ref.key}
	}
	return types.ObjectIdentifier{Key: &ref.key, VersionId: &ref.versionID}
}

// delete removes objects. In a versioned bucket that leaves delete markers and the old versions, which
// Purge removes.
func (b bucket) delete(ctx context.Context, keys []string) error {
	refs := make([]objectRef, len(keys))
	for i, key := range keys {
		refs[i].key = key
	}
	_, err := b.deleteAll(ctx, refs)
	return err
}

// deleteAll deletes refs in batches, and then one by one whatever the batches left. With an error, it
// returns the refs that may still exist.
func (b bucket) deleteAll(ctx context.Context, refs []objectRef) (left []objectRef, _ error) {
	for batch := range slices.Chunk(refs, maxBatch) {
		failed, err := b.deleteBatch(ctx, batch)
		if err != nil {
			return refs, err
		}
		left = append(left, failed...)
	}
	// A single deletion gets the usual retries, and the usual explanation if it fails.
	for i, ref := range left {
		if err := b.deleteOne(ctx, ref); err != nil {
			return left[i:], fmt.Errorf("%q: %w", ref.key, err)
		}
	}
	return nil, nil
}

// deleteOne deletes one object or version. It is not an error if that does not exist.
func (b bucket) deleteOne(ctx context.Context, ref objectRef) error {
	id := ref.identifier()
	_, err := callS3(ctx, b.session, (*s3.Client).DeleteObject, &s3.DeleteObjectInput{Bucket: b.name, Key: id.Key, VersionId: id.VersionId})
	if isAlreadyGone(asS3Error(err).code) {
		return nil
	}
	return err
}

// isAlreadyGone reports whether an S3 error code means that the object or version does not exist.
func isAlreadyGone(code string) bool { return code == "NoSuchKey" || code == "NoSuchVersion" }

// deleteBatch deletes as many refs as it can in one request, and returns those that have to be deleted one by one.
func (b bucket) deleteBatch(ctx context.Context, refs []objectRef) (left []objectRef, _ error) {
	var batch []types.ObjectIdentifier
	for _, ref := range refs {
		// The SDK replaces characters that XML cannot carry, and the key would then name another object.
		if strings.ContainsFunc(ref.key, func(r rune) bool { return !unicode.IsGraphic(r) || r == unicode.ReplacementChar }) {
			left = append(left, ref)
		} else {
			batch = append(batch, ref.identifier())
		}
	}
	if len(batch) < 2 {
		return refs, nil
	}
	in := &s3.DeleteObjectsInput{Bucket: b.name, Delete: &types.Delete{Objects: batch, Quiet: new(true)}}
	out, err := callS3(ctx, b.session, (*s3.Client).DeleteObjects, in, withMD5)
	// Stores that lack batches differ in how they say so, and a policy may allow only single deletions.
	if e := asS3Error(err); e.unimplemented() || e.status == http.StatusBadRequest || e.denied() {
		return refs, nil
	} else if err != nil {
		return nil, err
	}
	for _, failed := range out.Errors {
		ref := objectRef{aws.ToString(failed.Key), aws.ToString(failed.VersionId)}
		if !slices.Contains(refs, ref) {
			return refs, nil // the store's error matches none of the refs
		}
		if !isAlreadyGone(aws.ToString(failed.Code)) {
			left = append(left, ref)
		}
	}
	return left, nil
}
