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

// Purge frees what a versioned bucket keeps of deleted and replaced objects: the
// old versions and delete markers of the keys that begin with prefix and that
// selected picks. It never changes what can be read. Other sinks have nothing to purge.
//
// The error is ErrVersionsRemain if the store refuses, and ErrUnavailable if it fails.
func Purge(ctx context.Context, s Sink, prefix string, selected func(key string) bool) error {
	f, _ := s.(front)
	b, ok := f.backend.(bucket)
	if !ok {
		return nil
	}
	err := b.purge(ctx, prefix, selected)
	if errors.Is(err, ErrVersionsRemain) {
		return fmt.Errorf("purge %q: %w", f.place+prefix, err)
	}
	return f.fail("purge", prefix, err)
}

func (b bucket) purge(ctx context.Context, prefix string, selected func(key string) bool) error {
	if !b.session.versioned() {
		return nil
	}
	versions, markers, err := b.listOld(ctx, prefix, selected)
	if refusalIn(err).unimplemented() {
		b.session.listsNoVersions.Store(true)
		return nil
	} else if err != nil {
		return explainRemains("s3:ListBucketVersions", err)
	}

	left, versionsErr := b.deleteTargets(ctx, versions)
	// Without its marker, a version that is left would come back as the object.
	hidden := map[string]bool{}
	for _, t := range left {
		hidden[t.key] = true
	}
	markers = slices.DeleteFunc(markers, func(marker target) bool { return hidden[marker.key] })
	_, err = b.deleteTargets(ctx, markers)
	if versionsErr != nil {
		err = versionsErr
	}
	return explainRemains("s3:DeleteObjectVersion", err)
}

// explainRemains tells a store that will not give versions up from one that has failed.
func explainRemains(permission string, err error) error {
	switch r := refusalIn(err); {
	case r.blamesLock():
		return fmt.Errorf("%w: %w until its retention has passed; add a lifecycle rule that expires noncurrent versions", ErrVersionsRemain, ErrLocked)
	case r.denied():
		return fmt.Errorf("%w, which has versioning: %w", ErrVersionsRemain, needing(permission, err))
	}
	return err
}

// listOld returns the selected keys' noncurrent versions, and their delete markers.
func (b bucket) listOld(ctx context.Context, prefix string, selected func(key string) bool) (versions, markers []target, _ error) {
	in := &s3.ListObjectVersionsInput{Bucket: b.name, Prefix: &prefix, EncodingType: types.EncodingTypeUrl}
	for {
		page, err := call(ctx, b.session, (*s3.Client).ListObjectVersions, in)
		if err != nil {
			return nil, nil, err
		}
		unescape := func(key *string) string {
			plain, err := url.QueryUnescape(aws.ToString(key))
			if err != nil || page.EncodingType != types.EncodingTypeUrl { // not every store does as it was asked
				return aws.ToString(key)
			}
			return plain
		}
		collect := func(into *[]target, key, versionID *string) {
			// Without a version's id, a deletion would hit the object itself.
			if t := (target{unescape(key), aws.ToString(versionID)}); t.versionID != "" && selected(t.key) {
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
		next := target{unescape(page.NextKeyMarker), aws.ToString(page.NextVersionIdMarker)}
		if next.key == "" || next == (target{aws.ToString(in.KeyMarker), aws.ToString(in.VersionIdMarker)}) {
			return nil, nil, errors.New("the listing of versions breaks off with no way to go on; add a lifecycle rule that expires noncurrent versions")
		}
		id := next.identifier()
		in.KeyMarker, in.VersionIdMarker = id.Key, id.VersionId
	}
}
