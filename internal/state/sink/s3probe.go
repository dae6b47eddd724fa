package sink

import (
	"context"
	"errors"
	"fmt"
	"net"
	"path"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"dormouse/internal/syncx"
)

const (
	// firstResponseTimeout is how long a probe waits for the store's first response.
	firstResponseTimeout = 10 * time.Second
	// cleanUpGrace is how long the removal of a probe's objects goes on after the caller has given up.
	cleanUpGrace = 2 * time.Second
	// probeRetention is how long Object Lock keeps a probe's objects, in place of the bucket's default.
	probeRetention = 5 * time.Second
)

// Purpose is what a sink is used for, which decides what its store has to offer.
type Purpose int

// The purposes.
const (
	// ForSnapshots needs every operation, and conditional writes unless the settings turn them off.
	ForSnapshots Purpose = iota
	// ForBackups needs only uploads. Listing and deleting are optional, and serve to remove old backups.
	ForBackups
)

// Probe tests a bucket with temporary objects in folder, and removes them again. The error says why the
// bucket cannot serve its purpose, and the warnings are about a bucket that can. [SplitAdvice] separates
// the advice from each. Any other sink is only listed, so that its directory is not made.
func Probe(ctx context.Context, s Sink, folder string, purpose Purpose) (warnings []error, err error) {
	checked, _ := s.(checkedSink)
	b, ok := checked.backend.(bucket)
	if !ok {
		for _, err := range s.Children(ctx, folder) {
			return nil, err
		}
		return nil, nil
	}

	p := newProbe(b, folder)
	err = p.run(ctx, purpose)
	if err := p.cleanUp(ctx); errors.Is(err, ErrVersionsRemain) {
		p.warnings = append(p.warnings, fmt.Errorf("after a deletion, %w", err))
	} else if err != nil {
		p.warnings = append(p.warnings, fmt.Errorf("cannot delete the test objects %s*: %w", path.Join(folder, temporaryPrefix), err))
	}
	return p.warnings, err
}

// IsUnreachable reports whether an error from Probe says nothing about the store, because this machine has
// no credentials for it or no route to its address.
func IsUnreachable(err error) bool {
	_, unresolved := errors.AsType[*net.DNSError](err)
	return unresolved || errors.Is(err, syscall.ENETUNREACH) || errors.Is(err, errNoCredentials)
}

// probe is one test of a bucket. Its objects are named like temporary files, so listings skip them.
type probe struct {
	bucket bucket
	folder string
	// prefix is what the keys of its objects begin with.
	prefix string
	keys   []string
	// shortRetention is set if the probe's writes have to override the bucket's default retention.
	shortRetention bool
	warnings       []error
}

func newProbe(b bucket, folder string) *probe {
	return &probe{bucket: b, folder: folder, prefix: path.Join(folder, temporaryName())}
}

// newKey returns an unused key for a test object, and records it for cleanUp.
func (p *probe) newKey() string {
	key := p.prefix + "-" + strconv.Itoa(len(p.keys))
	p.keys = append(p.keys, key)
	return key
}

// run tests listing, deleting and writing, and for snapshots also reading and, unless they are off, conditional writes.
// It returns the first failure, and collects lesser problems in p.warnings. For backups, being denied a listing or a
// deletion is a warning that ends the test before anything is written.
func (p *probe) run(ctx context.Context, purpose Purpose) error {
	// Nothing is written before it is known that it can be removed.
	for _, test := range []func(context.Context) error{p.testListing, p.testDeleting} {
		err := test(ctx)
		if purpose == ForBackups && asS3Error(err).denied() {
			p.warnings = append(p.warnings, fmt.Errorf("old backups are never dropped: %w", err))
			return nil
		} else if err != nil {
			return err
		}
	}
	if purpose == ForSnapshots {
		p.checkExpiryRules(ctx)
	}
	p.shortenRetention(ctx)

	key := p.newKey()
	if err := p.write(ctx, key); err != nil {
		return fmt.Errorf("cannot write: %w", withPermission("s3:PutObject", err))
	}
	if purpose == ForBackups {
		return nil
	}
	_, _, err := p.bucket.load(ctx, key)
	if errors.Is(err, ErrNotFound) {
		return withAdvice(errors.New("an object that was just written is not there"), "use a store whose reads follow its writes")
	} else if err != nil {
		return fmt.Errorf("cannot read: %w", withPermission("s3:GetObject", err))
	}
	if p.bucket.swapLocks != nil {
		return nil
	}
	_, err = p.bucket.conditions.ensureTested(ctx, func() (etagFormat, error) { return p.testConditions(ctx) })
	return err
}

// testListing checks that the store responds within firstResponseTimeout, and allows the probe's folder to
// be listed.
func (p *probe) testListing(ctx context.Context) error {
	// The search for credentials comes first, since it has its own timeout and its own errors.
	if _, err := p.bucket.session.connect(ctx); err != nil {
		return err
	}
	limited, cancel := context.WithTimeout(ctx, firstResponseTimeout)
	defer cancel()
	err := p.bucket.list(limited, p.folder, false, func(Object) bool { return false })
	switch {
	case err == nil:
		return nil
	case limited.Err() != nil && ctx.Err() == nil:
		return withAdvice(fmt.Errorf("the store has not responded in %s", firstResponseTimeout), "check the endpoint, and that the store is up")
	case asS3Error(err).denied():
		return fmt.Errorf("cannot list: %w", withPermission("s3:ListBucket", err))
	}
	return err
}

// testDeleting checks that deletions are allowed, by deleting a key that does not exist.
func (p *probe) testDeleting(ctx context.Context) error {
	if err := p.bucket.deleteOne(ctx, objectRef{key: p.prefix}); err != nil {
		return fmt.Errorf("cannot delete: %w", withPermission("s3:DeleteObject", err))
	}
	return nil
}

// write uploads a small test object.
func (p *probe) write(ctx context.Context, key string) error {
	_, err := p.bucket.putObject(ctx, s3.PutObjectInput{Key: &key}, sectionOf([]byte("test")), p.setRetention)
	return err
}

// checkExpiryRules adds a warning for each lifecycle rule that deletes objects in the probe's folder. It
// does nothing if the rules cannot be read.
func (p *probe) checkExpiryRules(ctx context.Context) {
	in := &s3.GetBucketLifecycleConfigurationInput{Bucket: p.bucket.name}
	out, err := callS3(ctx, p.bucket.session, (*s3.Client).GetBucketLifecycleConfiguration, in)
	if err != nil {
		return
	}
	for _, rule := range out.Rules {
		if expiresObjectsIn(rule, p.folder) {
			problem := fmt.Errorf("the bucket's lifecycle rule %.100q expires objects by their age, and new snapshots are built from old objects", aws.ToString(rule.ID))
			p.warnings = append(p.warnings, withAdvice(problem, "remove the rule, or keep it to another prefix"))
		}
	}
}

// expiresObjectsIn reports whether a lifecycle rule is enabled and would delete the untagged objects in folder.
func expiresObjectsIn(rule types.LifecycleRule, folder string) bool {
	expiry := rule.Expiration
	if rule.Status != types.ExpirationStatusEnabled || expiry == nil || aws.ToInt32(expiry.Days) == 0 && expiry.Date == nil {
		return false
	}
	prefix := rule.Prefix //nolint:staticcheck // stores still return rules of the old form
	switch filter := rule.Filter; {
	case filter == nil:
	case filter.Tag != nil, filter.And != nil && len(filter.And.Tags) > 0:
		return false // our objects have no tags
	case filter.And != nil:
		prefix = filter.And.Prefix
	default:
		prefix = filter.Prefix
	}
	return strings.HasPrefix(folder, aws.ToString(prefix))
}

// shortenRetention sets p.shortRetention if Object Lock would keep the probe's objects, and a test write
// shows that the credentials may ask for a shorter retention.
func (p *probe) shortenRetention(ctx context.Context) {
	in := &s3.GetObjectLockConfigurationInput{Bucket: p.bucket.name}
	out, err := callS3(ctx, p.bucket.session, (*s3.Client).GetObjectLockConfiguration, in)
	if err != nil || out.ObjectLockConfiguration == nil || out.ObjectLockConfiguration.Rule == nil {
		return
	}
	p.shortRetention = true
	if err := p.write(ctx, p.newKey()); err != nil {
		p.shortRetention = false
	}
}

// setRetention is a request option for the probe's writes. If p.shortRetention is set, it asks Object Lock
// to keep the object only for probeRetention.
func (p *probe) setRetention(o *s3.Options) {
	if p.shortRetention {
		o.APIOptions = append(o.APIOptions,
			smithyhttp.SetHeaderValue("X-Amz-Object-Lock-Mode", string(types.ObjectLockModeGovernance)),
			smithyhttp.SetHeaderValue("X-Amz-Object-Lock-Retain-Until-Date", time.Now().Add(probeRetention).UTC().Format(time.RFC3339)))
	}
}

// cleanUp removes the probe's objects and their versions, waiting for their retention if needed. It
// continues for cleanUpGrace after caller has ended.
func (p *probe) cleanUp(caller context.Context) error {
	ctx, cancel := context.WithCancel(context.WithoutCancel(caller))
	defer cancel()
	stop := context.AfterFunc(caller, func() {
		_ = syncx.Sleep(ctx, cleanUpGrace) // it ends early if the work is done
		cancel()
	})
	defer stop()

	if err := p.bucket.delete(ctx, p.keys); err != nil {
		return err
	}
	if p.shortRetention {
		if err := syncx.Sleep(ctx, probeRetention+time.Second); err != nil { // the extra second allows for the store's clock
			return err
		}
	}
	return p.bucket.purge(ctx, p.prefix, func(string) bool { return true })
}
