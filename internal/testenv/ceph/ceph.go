// Package ceph gives tests buckets on a real Ceph object gateway, from Debian's packages.
package ceph

import (
	"crypto/rand"
	_ "embed"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"dormouse/config"
	"dormouse/internal/testenv"
)

const (
	accessKey, secretKey = "ceph-key-id", "ceph-key-secret"
	region               = "us-east-1"
)

//go:embed run.sh
var script string

// cluster is the Ceph cluster that all tests of a binary share.
var cluster struct {
	sync.Mutex
	endpoint string
	// stdin is the script's input, which closes however the test binary ends. This reference keeps the
	// garbage collector from closing it sooner.
	stdin io.Closer
}

// Bucket is a bucket that one test has to itself.
type Bucket struct {
	// Settings describes the bucket as a sink.
	Settings config.Sink

	tb     testing.TB
	client *s3.Client
}

// NewBucket makes an empty bucket without versioning.
func NewBucket(tb testing.TB) Bucket {
	tb.Helper()
	return create(tb, &s3.CreateBucketInput{})
}

// NewLockedBucket makes a versioned bucket in which Object Lock keeps each new version for a day.
func NewLockedBucket(tb testing.TB) Bucket {
	tb.Helper()
	b := create(tb, &s3.CreateBucketInput{ObjectLockEnabledForBucket: new(true)})
	_, err := b.client.PutObjectLockConfiguration(tb.Context(), &s3.PutObjectLockConfigurationInput{
		Bucket: &b.Settings.Bucket,
		ObjectLockConfiguration: &types.ObjectLockConfiguration{
			ObjectLockEnabled: types.ObjectLockEnabledEnabled,
			Rule:              &types.ObjectLockRule{DefaultRetention: &types.DefaultRetention{Mode: types.ObjectLockRetentionModeCompliance, Days: new(int32(1))}},
		},
	})
	testenv.Check(tb, err)
	return b
}

// create makes a bucket with a random name, starting the cluster if needed.
func create(tb testing.TB, in *s3.CreateBucketInput) Bucket {
	tb.Helper()
	settings := config.Sink{
		Type: config.S3Sink, Endpoint: endpoint(tb), Bucket: "test-" + strings.ToLower(rand.Text()), Region: region, PathStyle: true,
		AccessKeyID: accessKey, SecretAccessKey: secretKey,
	}
	client := s3.New(s3.Options{
		BaseEndpoint: &settings.Endpoint, Region: region, UsePathStyle: true,
		Credentials: credentials.NewStaticCredentialsProvider(accessKey, secretKey, ""),
	})
	in.Bucket = &settings.Bucket
	_, err := client.CreateBucket(tb.Context(), in)
	testenv.Check(tb, err)
	return Bucket{Settings: settings, tb: tb, client: client}
}

// SetVersioning enables or suspends versioning.
func (b Bucket) SetVersioning(status types.BucketVersioningStatus) {
	b.tb.Helper()
	_, err := b.client.PutBucketVersioning(b.tb.Context(), &s3.PutBucketVersioningInput{
		Bucket: &b.Settings.Bucket, VersioningConfiguration: &types.VersioningConfiguration{Status: status},
	})
	testenv.Check(b.tb, err)
}

// Deny forbids the bucket's credentials an action, such as s3:PutObject. It replaces any earlier denial.
func (b Bucket) Deny(action string) {
	b.tb.Helper()
	policy := fmt.Sprintf(`{"Version": "2012-10-17", "Statement": [{"Effect": "Deny", "Principal": "*", "Action": %q,
		"Resource": ["arn:aws:s3:::%[2]s", "arn:aws:s3:::%[2]s/*"]}]}`, action, b.Settings.Bucket)
	_, err := b.client.PutBucketPolicy(b.tb.Context(), &s3.PutBucketPolicyInput{Bucket: &b.Settings.Bucket, Policy: &policy})
	testenv.Check(b.tb, err)
}

// Expire gives the bucket one lifecycle rule, which deletes what is below prefix after 30 days.
func (b Bucket) Expire(prefix string) {
	b.tb.Helper()
	rule := types.LifecycleRule{
		ID: new("tidy"), Status: types.ExpirationStatusEnabled,
		Filter: &types.LifecycleRuleFilter{Prefix: &prefix}, Expiration: &types.LifecycleExpiration{Days: new(int32(30))},
	}
	_, err := b.client.PutBucketLifecycleConfiguration(b.tb.Context(), &s3.PutBucketLifecycleConfigurationInput{
		Bucket: &b.Settings.Bucket, LifecycleConfiguration: &types.BucketLifecycleConfiguration{Rules: []types.LifecycleRule{rule}},
	}, s3.WithAPIOptions(smithyhttp.AddContentChecksumMiddleware))
	testenv.Check(b.tb, err)
}

// Versions returns the key of each version below prefix, followed by that of each delete marker.
func (b Bucket) Versions(prefix string) (keys []string) {
	b.tb.Helper()
	page, err := b.client.ListObjectVersions(b.tb.Context(), &s3.ListObjectVersionsInput{Bucket: &b.Settings.Bucket, Prefix: &prefix})
	testenv.Check(b.tb, err)
	for _, version := range page.Versions {
		keys = append(keys, *version.Key)
	}
	for _, marker := range page.DeleteMarkers {
		keys = append(keys, *marker.Key)
	}
	return keys
}

// endpoint starts the cluster if need be, and returns the URL of its gateway.
func endpoint(tb testing.TB) string {
	tb.Helper()
	cluster.Lock()
	defer cluster.Unlock()
	if cluster.endpoint != "" {
		return cluster.endpoint
	}
	for _, program := range []string{"ceph-mon", "ceph-osd", "radosgw"} { // each is in the package of its name
		testenv.Program(tb, program)
	}
	dir, err := os.MkdirTemp("", "dormouse-test-ceph-") //nolint:usetesting // it outlives this test
	testenv.Check(tb, err)
	port := testenv.FreePort(tb)

	cmd := exec.Command("sh", "-c", script)
	cmd.Env = []string{
		"PATH=/usr/bin:/bin", "DIR=" + dir, "ACCESS_KEY=" + accessKey, "SECRET_KEY=" + secretKey,
		fmt.Sprint("MON_PORT=", testenv.FreePort(tb)), fmt.Sprint("S3_PORT=", port),
	}
	// In its own process group, the script survives a Ctrl-C and can clean up.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cluster.stdin, err = cmd.StdinPipe()
	testenv.Check(tb, err)
	output, err := cmd.StdoutPipe()
	testenv.Check(tb, err)
	cmd.Stderr = cmd.Stdout
	testenv.Check(tb, cmd.Start())
	failure, err := io.ReadAll(output)
	if err != nil || len(failure) > 0 {
		tb.Fatalf("start Ceph: %v\n%s", err, failure)
	}

	url := fmt.Sprintf("http://127.0.0.1:%d", port)
	request, err := http.NewRequestWithContext(tb.Context(), http.MethodGet, url, nil)
	testenv.Check(tb, err)
	testenv.Eventually(tb, "Ceph's gateway responds", func() bool { return testenv.Send(request).Status == http.StatusOK })
	cluster.endpoint = url
	return url
}
