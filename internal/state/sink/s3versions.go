package sink

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
)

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

// purge implements Purge. It deletes the old versions first, and then the delete markers of keys that have
// no old version left.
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
	for _, t := range left {
		hidden[t.key] = true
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
			if t := (objectRef{unescape(key), aws.ToString(versionID)}); t.versionID != "" && selected(t.key) {
				*into = append(*into, t)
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
