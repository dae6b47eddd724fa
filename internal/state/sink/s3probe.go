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
	// firstResponseTimeout is how long a probe waits for a sign of life from the store.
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
	// ForSnapshots needs every operation, and conditional writes unless the settings do without.
	ForSnapshots Purpose = iota
	// ForBackups needs only uploads. It lists and deletes to drop old backups, if it may.
	ForBackups
)

// Probe tries a bucket out with throwaway objects in a folder, and removes them
// again. The error is why the bucket cannot serve its purpose, and the warnings
// are about a bucket that can. Each ends with a semicolon and the way out.
// A sink that is no bucket is only listed, so that its directory is not made.
func Probe(ctx context.Context, s Sink, folder string, purpose Purpose) (warnings []error, err error) {
	f, _ := s.(front)
	b, ok := f.backend.(bucket)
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

// IsUnreachable reports whether an error of Probe's tells nothing about the store,
// since the machine has no keys for it or no way to its address.
func IsUnreachable(err error) bool {
	_, unresolved := errors.AsType[*net.DNSError](err)
	return unresolved || errors.Is(err, syscall.ENETUNREACH) || errors.Is(err, errNoCredentials)
}

// probe is one trial of a bucket. Listings pass over its objects, whose names are those of temporaries.
type probe struct {
	bucket bucket
	folder string
	// prefix is what the keys of its objects begin with.
	prefix string
	keys   []string
	// locked is set if its writes have to shorten the bucket's default retention.
	locked   bool
	warnings []error
}

func newProbe(b bucket, folder string) *probe {
	return &probe{bucket: b, folder: folder, prefix: path.Join(folder, temporaryName())}
}

func (p *probe) newKey() string {
	key := p.prefix + "-" + strconv.Itoa(len(p.keys))
	p.keys = append(p.keys, key)
	return key
}

func (p *probe) run(ctx context.Context, purpose Purpose) error {
	// Nothing is written before it is known that it can be removed.
	for _, test := range []func(context.Context) error{p.testListing, p.testDeleting} {
		err := test(ctx)
		if purpose == ForBackups && refusalIn(err).denied() {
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
		return fmt.Errorf("cannot write: %w", needing("s3:PutObject", err))
	}
	if purpose == ForBackups {
		return nil
	}
	_, _, err := p.bucket.load(ctx, key)
	if errors.Is(err, ErrNotFound) {
		return errors.New("an object that was just written is not there; use a store whose reads follow its writes")
	} else if err != nil {
		return fmt.Errorf("cannot read: %w", needing("s3:GetObject", err))
	}
	if p.bucket.swapLocks != nil {
		return nil
	}
	_, err = p.bucket.conditions.establish(ctx, func() (spelling, error) { return p.testConditions(ctx) })
	return err
}

func (p *probe) testListing(ctx context.Context) error {
	// The search for credentials has its own limit, and its own explanation.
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
		return fmt.Errorf("the store has not responded in %s; check the endpoint, and that the store is up", firstResponseTimeout)
	case refusalIn(err).denied():
		return fmt.Errorf("cannot list: %w", needing("s3:ListBucket", err))
	}
	return err
}

func (p *probe) testDeleting(ctx context.Context) error {
	if err := p.bucket.deleteOne(ctx, target{key: p.prefix}); err != nil {
		return fmt.Errorf("cannot delete: %w", needing("s3:DeleteObject", err))
	}
	return nil
}

func (p *probe) write(ctx context.Context, key string) error {
	_, err := p.bucket.putObject(ctx, s3.PutObjectInput{Key: &key}, sectionOf([]byte("test")), p.retention)
	return err
}

// checkExpiryRules warns of lifecycle rules that delete objects in the folder, if the key may read the rules.
func (p *probe) checkExpiryRules(ctx context.Context) {
	in := &s3.GetBucketLifecycleConfigurationInput{Bucket: p.bucket.name}
	out, err := call(ctx, p.bucket.session, (*s3.Client).GetBucketLifecycleConfiguration, in)
	if err != nil {
		return
	}
	for _, rule := range out.Rules {
		if expiresObjectsIn(rule, p.folder) {
			p.warnings = append(p.warnings, fmt.Errorf(
				"the bucket's lifecycle rule %.100q expires objects by their age, and new snapshots are built from old objects; remove the rule, or keep it to another prefix",
				aws.ToString(rule.ID)))
		}
	}
}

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

// shortenRetention finds out whether Object Lock would keep the probe's objects,
// and if so, whether the key may ask for a shorter retention.
func (p *probe) shortenRetention(ctx context.Context) {
	in := &s3.GetObjectLockConfigurationInput{Bucket: p.bucket.name}
	out, err := call(ctx, p.bucket.session, (*s3.Client).GetObjectLockConfiguration, in)
	if err != nil || out.ObjectLockConfiguration == nil || out.ObjectLockConfiguration.Rule == nil {
		return
	}
	p.locked = true
	if err := p.write(ctx, p.newKey()); err != nil {
		p.locked = false
	}
}

// retention is the option for each of the probe's writes.
func (p *probe) retention(o *s3.Options) {
	if p.locked {
		o.APIOptions = append(o.APIOptions,
			smithyhttp.SetHeaderValue("X-Amz-Object-Lock-Mode", string(types.ObjectLockModeGovernance)),
			smithyhttp.SetHeaderValue("X-Amz-Object-Lock-Retain-Until-Date", time.Now().Add(probeRetention).UTC().Format(time.RFC3339)))
	}
}

// cleanUp removes the probe's objects, with their versions.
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
	if p.locked {
		if err := syncx.Sleep(ctx, probeRetention+time.Second); err != nil { // the second is for the store's clock
			return err
		}
	}
	return p.bucket.purge(ctx, p.prefix, func(string) bool { return true })
}
