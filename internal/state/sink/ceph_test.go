package sink_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"golang.org/x/sync/errgroup"

	"dormouse/config"
	"dormouse/internal/state/sink"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/ceph"
	"dormouse/internal/testenv/s3server"
)

func cephBucket(t *testing.T) ceph.Bucket {
	t.Helper()
	s3server.Isolate(t)
	return ceph.NewBucket(t)
}

func versionedCephBucket(t *testing.T) ceph.Bucket {
	t.Helper()
	b := cephBucket(t)
	b.SetVersioning(types.BucketVersioningStatusEnabled)
	return b
}

func everything(string) bool { return true }

func wantVersions(t *testing.T, b ceph.Bucket, want ...string) {
	t.Helper()
	if got := b.Versions(""); !slices.Equal(got, want) {
		t.Errorf("the bucket has versions of %q, want %q", got, want)
	}
}

func TestPurgeRemovesTheOldVersionsOfSelectedKeys(t *testing.T) {
	b := cephBucket(t)
	s := sink.New(b.Settings)
	fill(t, s, "t/deleted %2f+ü", "t/live") // from before versioning
	b.SetVersioning(types.BucketVersioningStatusEnabled)
	fill(t, s, "t/deleted %2f+ü", "t/live", "t/live", "t/spared", "u/outside", "u/outside")
	testenv.Check(t, s.Delete(t.Context(), "t/deleted %2f+ü", "t/spared", "t/never there"))

	testenv.Check(t, sink.Purge(t.Context(), s, "t/", func(key string) bool { return key != "t/spared" }))
	wantVersions(t, b, "t/live", "t/spared", "u/outside", "u/outside", "t/spared")
	wantKeys(t, s.List(t.Context(), "t/"), "t/live")
	wantContent(t, s, "t/live", "t/live")
}

func TestPurgeGoesOnOverPages(t *testing.T) {
	b := versionedCephBucket(t)
	s := sink.New(b.Settings)
	var keys []string
	var writers errgroup.Group
	writers.SetLimit(8)
	for i := range 505 { // with their markers, more than a page
		key := fmt.Sprintf("t/%d +%%", i)
		keys = append(keys, key)
		writers.Go(func() error { return write(t.Context(), s, key, "") })
	}
	testenv.Check(t, writers.Wait())
	fill(t, s, "t/0 first") // so that the page ends between a marker and its version
	testenv.Check(t, s.Delete(t.Context(), keys...))
	testenv.Check(t, sink.Purge(t.Context(), s, "t/", everything))
	wantVersions(t, b, "t/0 first")
}

func TestAKeyCanBeUsedAgainInABucketWithSuspendedVersioning(t *testing.T) {
	b := versionedCephBucket(t)
	fill(t, sink.New(b.Settings), "t/head")
	b.SetVersioning(types.BucketVersioningStatusSuspended)
	s := sink.New(b.Settings)
	for range 2 {
		testenv.Check(t, s.Delete(t.Context(), "t/head"))
		testenv.Check(t, sink.Purge(t.Context(), s, "t/", everything))
		wantVersions(t, b)
		version, err := s.Swap(t.Context(), "t/head", "", []byte("one"))
		testenv.Check(t, err)
		_, err = s.Swap(t.Context(), "t/head", version, []byte("two"))
		testenv.Check(t, err)
	}
}

func TestPurgeNamesThePermissionThatItLacks(t *testing.T) {
	for _, permission := range []string{"s3:ListBucketVersions", "s3:DeleteObjectVersion"} {
		b := versionedCephBucket(t)
		s := sink.New(unconditional(b.Settings))
		fill(t, s, "t/a", "t/b")
		b.Deny(permission)
		testenv.Check(t, s.Delete(t.Context(), "t/a", "t/b"))
		wantError(t, sink.Purge(t.Context(), s, "t/", everything), sink.ErrVersionsRemain, "versioning", permission)
		wantKeys(t, s.List(t.Context(), ""))

		warnings, err := sink.Probe(t.Context(), s, "t/", sink.ForSnapshots)
		testenv.Check(t, err)
		wantError(t, errors.Join(warnings...), sink.ErrVersionsRemain, permission)
	}
}

func TestLockedVersionsStayDeleted(t *testing.T) {
	s3server.Isolate(t)
	b := ceph.NewLockedBucket(t)
	s := sink.New(unconditional(b.Settings))
	warnings, err := sink.Probe(t.Context(), s, "t/", sink.ForSnapshots)
	testenv.Check(t, errors.Join(append(warnings, err)...))
	wantVersions(t, b)

	fill(t, s, "t/a", "t/b")
	testenv.Check(t, increment(t.Context(), s, "t/head", 2))
	testenv.Check(t, s.Delete(t.Context(), "t/a", "t/b"))
	wantError(t, sink.Purge(t.Context(), s, "t/", everything), sink.ErrLocked, "Object Lock")
	wantKeys(t, s.List(t.Context(), ""), "t/head")
}

func TestAProbeOfCephNamesTheCauseAndLeavesNothing(t *testing.T) {
	deny := func(permission string) func(ceph.Bucket, *config.Sink) {
		return func(b ceph.Bucket, _ *config.Sink) { b.Deny(permission) }
	}
	enableVersioning := func(b ceph.Bucket, _ *config.Sink) { b.SetVersioning(types.BucketVersioningStatusEnabled) }
	for name, tc := range map[string]struct {
		spoil            func(ceph.Bucket, *config.Sink)
		purpose          sink.Purpose
		failure, warning string
	}{
		"sound":          {spoil: func(ceph.Bucket, *config.Sink) {}},
		"wrong key":      {spoil: func(_ ceph.Bucket, s *config.Sink) { s.AccessKeyID = "wrong" }, failure: "check the access key"},
		"wrong secret":   {spoil: func(_ ceph.Bucket, s *config.Sink) { s.SecretAccessKey = "wrong" }, failure: "check the access key"},
		"no bucket":      {spoil: func(_ ceph.Bucket, s *config.Sink) { s.Bucket = "missing" }, failure: "create the bucket"},
		"no listing":     {spoil: deny("s3:ListBucket"), failure: "permission s3:ListBucket"},
		"no reading":     {spoil: deny("s3:GetObject"), failure: "permission s3:GetObject"},
		"no writing":     {spoil: deny("s3:PutObject"), failure: "permission s3:PutObject"},
		"no deleting":    {spoil: deny("s3:DeleteObject"), failure: "permission s3:DeleteObject"},
		"versioning":     {spoil: enableVersioning, failure: "without versioning, or set conditional_writes: false"},
		"expiry":         {spoil: func(b ceph.Bucket, _ *config.Sink) { b.Expire("t") }, warning: `lifecycle rule "tidy"`},
		"others' expiry": {spoil: func(b ceph.Bucket, _ *config.Sink) { b.Expire("logs/") }},

		"backups with versioning":  {spoil: enableVersioning, purpose: sink.ForBackups},
		"backups without reading":  {spoil: deny("s3:GetObject"), purpose: sink.ForBackups},
		"backups without deleting": {spoil: deny("s3:DeleteObject"), purpose: sink.ForBackups, warning: "never dropped"},
		"backups without writing":  {spoil: deny("s3:PutObject"), purpose: sink.ForBackups, failure: "permission s3:PutObject"},
	} {
		t.Run(name, func(t *testing.T) {
			b := cephBucket(t)
			settings := b.Settings
			tc.spoil(b, &settings)
			warnings, err := sink.Probe(t.Context(), sink.New(settings), "t/", tc.purpose)
			wantWords(t, err, tc.failure)
			wantWords(t, errors.Join(warnings...), tc.warning)
			wantVersions(t, b)
		})
	}
}
