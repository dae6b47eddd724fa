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

// target is what a deletion names: one version of an object, or the object if versionID is empty.
type target struct{ key, versionID string }

func (t target) identifier() types.ObjectIdentifier {
	if t.versionID == "" {
		return types.ObjectIdentifier{Key: &t.key}
	}
	return types.ObjectIdentifier{Key: &t.key, VersionId: &t.versionID}
}

// delete leaves a delete marker and the old versions in a versioned bucket. Purge removes those.
func (b bucket) delete(ctx context.Context, keys []string) error {
	targets := make([]target, len(keys))
	for i, key := range keys {
		targets[i].key = key
	}
	_, err := b.deleteTargets(ctx, targets)
	return err
}

// deleteTargets deletes what it can. With an error it returns the targets that may be left.
func (b bucket) deleteTargets(ctx context.Context, targets []target) (left []target, _ error) {
	for batch := range slices.Chunk(targets, maxBatch) {
		failed, err := b.deleteBatch(ctx, batch)
		if err != nil {
			return targets, err
		}
		left = append(left, failed...)
	}
	// On its own, a target gets the usual retries and the usual explanation.
	for i, t := range left {
		if err := b.deleteOne(ctx, t); err != nil {
			return left[i:], fmt.Errorf("%q: %w", t.key, err)
		}
	}
	return nil, nil
}

func (b bucket) deleteOne(ctx context.Context, t target) error {
	id := t.identifier()
	_, err := call(ctx, b.session, (*s3.Client).DeleteObject, &s3.DeleteObjectInput{Bucket: b.name, Key: id.Key, VersionId: id.VersionId})
	if isAlreadyGone(refusalIn(err).code) {
		return nil
	}
	return err
}

func isAlreadyGone(code string) bool { return code == "NoSuchKey" || code == "NoSuchVersion" }

// deleteBatch deletes what it can in one request, and returns the rest.
func (b bucket) deleteBatch(ctx context.Context, targets []target) (left []target, _ error) {
	var batch []types.ObjectIdentifier
	for _, t := range targets {
		// What XML cannot carry the SDK replaces, which would name another object.
		if strings.ContainsFunc(t.key, func(r rune) bool { return !unicode.IsGraphic(r) || r == unicode.ReplacementChar }) {
			left = append(left, t)
		} else {
			batch = append(batch, t.identifier())
		}
	}
	if len(batch) < 2 {
		return targets, nil
	}
	in := &s3.DeleteObjectsInput{Bucket: b.name, Delete: &types.Delete{Objects: batch, Quiet: new(true)}}
	out, err := call(ctx, b.session, (*s3.Client).DeleteObjects, in, withMD5)
	// Stores that lack batches differ in how they say so, and a policy may allow only single deletions.
	if r := refusalIn(err); r.unimplemented() || r.status == http.StatusBadRequest || r.denied() {
		return targets, nil
	} else if err != nil {
		return nil, err
	}
	for _, failed := range out.Errors {
		t := target{aws.ToString(failed.Key), aws.ToString(failed.VersionId)}
		if !slices.Contains(targets, t) {
			return targets, nil // we cannot tell which one it means
		}
		if !isAlreadyGone(aws.ToString(failed.Code)) {
			left = append(left, t)
		}
	}
	return left, nil
}
