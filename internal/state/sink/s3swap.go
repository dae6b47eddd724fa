package sink

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"path"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"dormouse/internal/ctxsync"
)

const (
	// distrustFor is how long a store that failed the probe is refused without another.
	distrustFor = time.Minute
	// tidyPatience bounds the removal of the probe's object, which goes on when the caller has given up.
	tidyPatience = 2 * time.Second
)

// spelling is the format of a version in If-Match.
type spelling string

const (
	quoted spelling = `"%s"`
	// bare is against RFC 9110, but all that some stores take, such as DigitalOcean's.
	bare spelling = "%s"
)

// conditions is what the probe has found out about a store's conditional writes.
type conditions struct {
	// turn guards the rest, and lets one probe serve all who wait.
	turn ctxsync.Turn
	// spelling is set once the store has passed.
	spelling spelling
	failure  error
	failed   time.Time
}

func (b bucket) swap(ctx context.Context, key string, expected Version, data []byte) (Version, error) {
	spelling, err := b.checkConditions(ctx, key)
	if err != nil {
		return "", err
	}
	return b.putIf(ctx, key, expected, spelling, data)
}

func (b bucket) checkConditions(ctx context.Context, key string) (spelling, error) {
	c := b.conditions
	if err := c.turn.Take(ctx); err != nil {
		return "", err
	}
	defer c.turn.Give()
	if c.spelling != "" {
		return c.spelling, nil
	} else if c.failure != nil && time.Since(c.failed) < distrustFor {
		return "", c.failure
	}
	// Beside the key, since a policy may allow writes nowhere else.
	spelling, err := b.probe(ctx, path.Join(path.Dir(key), temporaryName()))
	if err == nil {
		c.spelling = spelling
	} else if errors.Is(err, ErrUnconditional) {
		c.failure, c.failed = err, time.Now()
	}
	return spelling, err
}

// probe checks, on a throwaway key, that the store takes the writes that it should and refuses the others.
func (b bucket) probe(ctx context.Context, key string) (spelling, error) {
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), tidyPatience)
		defer cancel()
		_ = b.delete(ctx, []string{key}) // if it stays, it is a few bytes that no listing shows
	}()
	spelling := quoted
	first, err := b.putIf(ctx, key, "", spelling, []byte("first"))
	if err == nil {
		if _, err = b.putIf(ctx, key, first, spelling, []byte("second")); errors.Is(err, ErrConflict) {
			spelling = bare
			_, err = b.putIf(ctx, key, first, spelling, []byte("second"))
		}
	}
	if errors.Is(err, ErrConflict) {
		return "", unconditional("it refused a write whose condition held")
	} else if err != nil {
		return "", err
	}
	for _, stale := range []struct {
		header  string
		version Version
	}{{"If-None-Match", ""}, {"If-Match", first}} {
		if _, err := b.putIf(ctx, key, stale.version, spelling, []byte("stale")); err == nil {
			return "", unconditional("it overwrote an object in spite of " + stale.header)
		} else if !errors.Is(err, ErrConflict) {
			return "", err
		}
	}
	return spelling, nil
}

func unconditional(evidence string) error {
	return fmt.Errorf("%w: %s, so two writers could undo each other's work; upgrade it, or use another store or a directory", ErrUnconditional, evidence)
}

func (b bucket) putIf(ctx context.Context, key string, expected Version, spelling spelling, data []byte) (Version, error) {
	in := &s3.PutObjectInput{Bucket: b.name, Key: &key, Body: bytes.NewReader(data)}
	if expected == "" {
		in.IfNoneMatch = new("*")
	} else {
		in.IfMatch = new(fmt.Sprintf(string(spelling), expected))
	}
	var doubt bool
	out, err := call(ctx, b.session, (*s3.Client).PutObject, in, noteDoubt(&doubt))
	switch r := refusalIn(err); {
	case err == nil:
		return versionIn(out.ETag)
	case r.status == http.StatusNotImplemented:
		return "", unconditional("it answers them with 501 Not Implemented")
	case r.status != http.StatusPreconditionFailed && r.code != "NoSuchKey": // which If-Match gets for a deleted object
		return "", err
	case doubt: // the retry may have lost to our own first attempt
		found, version, err := b.load(ctx, key)
		if err == nil && bytes.Equal(found, data) {
			return version, nil
		} else if err != nil && !errors.Is(err, ErrNotFound) {
			return "", err
		}
	}
	return "", ErrConflict
}

// noteDoubt sets doubt if an attempt fails in a way that leaves open whether the store acted on it.
func noteDoubt(doubt *bool) func(*s3.Options) {
	return func(o *s3.Options) {
		client := o.HTTPClient
		o.HTTPClient = smithyhttp.ClientDoFunc(func(r *http.Request) (*http.Response, error) {
			response, err := client.Do(r)
			*doubt = *doubt || err != nil || response.StatusCode >= http.StatusInternalServerError
			return response, err
		})
	}
}
