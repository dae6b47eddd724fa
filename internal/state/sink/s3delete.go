package sink

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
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

// deleteBatch deletes as many refs as it can in one request, and returns those that have to be deleted one by one. That is all of
// them if the store refuses batches, or if fewer than two have keys that XML can carry, in which case it sends nothing.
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

const expireVersionsAdvice = "add a lifecycle rule that expires noncurrent versions"

// Purge frees what a versioned bucket keeps of deleted and replaced objects: the old versions and delete
// markers of the keys that begin with prefix and for which selected returns true. It never changes what
// can be read. Other sinks have nothing to purge.
//
// The error is ErrVersionsRemain if the store refuses, and ErrUnavailable if it fails.
func Purge(ctx context.Context, s Sink, prefix string, selected func(key string) bool) error {
	checked, _ := s.(checkedSink)
	b, ok := checked.backend.(bucket)
	if !ok {
		return nil
	}
	err := b.purge(ctx, prefix, selected)
	if errors.Is(err, ErrVersionsRemain) {
		return fmt.Errorf("purge %q: %w", checked.displayPrefix+prefix, err)
	}
	return checked.wrapError("purge", prefix, err)
}

// purge implements Purge. It deletes the old versions first, and then the delete markers of keys that have no old version left. It
// does nothing until a response has shown that the bucket has versioning, nor once the store has proved unable to list versions.
func (b bucket) purge(ctx context.Context, prefix string, selected func(key string) bool) error {
	if !b.session.versioned() {
		return nil
	}
	versions, markers, err := b.listOldVersions(ctx, prefix, selected)
	if asS3Error(err).unimplemented() {
		b.session.listsNoVersions.Store(true)
		return nil
	} else if err != nil {
		return explainPurgeError("s3:ListBucketVersions", err)
	}

	left, versionsErr := b.deleteAll(ctx, versions)
	// Without its marker, a version that is left would come back as the object.
	hidden := map[string]bool{}
	for _, version := range left {
		hidden[version.key] = true
	}
	markers = slices.DeleteFunc(markers, func(marker objectRef) bool { return hidden[marker.key] })
	_, err = b.deleteAll(ctx, markers)
	if versionsErr != nil {
		err = versionsErr
	}
	return explainPurgeError("s3:DeleteObjectVersion", err)
}

// explainPurgeError turns err into an ErrVersionsRemain if Object Lock or the lack of permission kept
// versions from being deleted. Any other error is returned unchanged.
func explainPurgeError(permission string, err error) error {
	switch e := asS3Error(err); {
	case e.isObjectLockError():
		return withAdvice(fmt.Errorf("%w: %w until its retention has passed", ErrVersionsRemain, ErrLocked), expireVersionsAdvice)
	case e.denied():
		return fmt.Errorf("%w, which has versioning: %w", ErrVersionsRemain, withPermission(permission, err))
	}
	return err
}

// listOldVersions returns the selected keys' noncurrent versions, and their delete markers.
func (b bucket) listOldVersions(ctx context.Context, prefix string, selected func(key string) bool) (versions, markers []objectRef, _ error) {
	in := &s3.ListObjectVersionsInput{Bucket: b.name, Prefix: &prefix, EncodingType: types.EncodingTypeUrl}
	for {
		page, err := callS3(ctx, b.session, (*s3.Client).ListObjectVersions, in)
		if err != nil {
			return nil, nil, err
		}
		unescape := func(key *string) string {
			plain, err := url.QueryUnescape(aws.ToString(key))
			if err != nil || page.EncodingType != types.EncodingTypeUrl { // some stores ignore the requested encoding
				return aws.ToString(key)
			}
			return plain
		}
		collect := func(into *[]objectRef, key, versionID *string) {
			// Without a version's ID, a deletion would remove the object itself.
			if ref := (objectRef{unescape(key), aws.ToString(versionID)}); ref.versionID != "" && selected(ref.key) {
				*into = append(*into, ref)
			}
		}
		for _, v := range page.Versions {
			if v.IsLatest != nil && !*v.IsLatest {
				collect(&versions, v.Key, v.VersionId)
			}
		}
		for _, m := range page.DeleteMarkers {
			collect(&markers, m.Key, m.VersionId)
		}

		if !aws.ToBool(page.IsTruncated) {
			return versions, markers, nil
		}
		next := objectRef{unescape(page.NextKeyMarker), aws.ToString(page.NextVersionIdMarker)}
		if next.key == "" || next == (objectRef{aws.ToString(in.KeyMarker), aws.ToString(in.VersionIdMarker)}) {
			return nil, nil, withAdvice(errors.New("the listing of versions breaks off with no way to go on"), expireVersionsAdvice)
		}
		id := next.identifier()
		in.KeyMarker, in.VersionIdMarker = id.Key, id.VersionId
	}
}
