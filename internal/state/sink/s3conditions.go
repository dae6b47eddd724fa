package sink

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"dormouse/internal/syncx"
)

const (
	// retestAfter is how long a failed test of conditional writes is remembered before the store is tested again.
	retestAfter = time.Minute
	// racers is how many writes race for one key, and racedKeys how many keys they race for.
	racers, racedKeys = 4, 3
	// racePadding makes a racing write longer than what servers read before they check its condition.
	racePadding = 9 << 10
	// raceLength is how long the racing writes delay their last byte.
	raceLength = 25 * time.Millisecond
)

// conditionSupport remembers whether a store enforces conditional writes. No swap relies on them before
// they have been tested.
type conditionSupport struct {
	// lock guards the other fields, and lets one test serve all callers who wait.
	lock syncx.Semaphore
	// format is set once the store has passed the test.
	format   etagFormat
	failure  error
	failedAt time.Time
}

// ensureTested returns the ETag format that the store needs in If-Match. It runs test, unless the store has passed it
// already, or has failed it with ErrUnconditional within retestAfter, in which case it returns that error again.
func (c *conditionSupport) ensureTested(ctx context.Context, test func() (etagFormat, error)) (etagFormat, error) {
	if err := c.lock.Acquire(ctx); err != nil {
		return "", err
	}
	defer c.lock.Release()
	if c.format != "" {
		return c.format, nil
	}
	if c.failure != nil && time.Since(c.failedAt) < retestAfter {
		return "", c.failure
	}
	format, err := test()
	if err == nil {
		c.format = format
	} else if errors.Is(err, ErrUnconditional) {
		c.failure, c.failedAt = err, time.Now()
	}
	return format, err
}

// unconditionalError returns an ErrUnconditional with the evidence that the store's conditional writes are
// unreliable. byVersioning says that the bucket's versioning is the likely cause.
func unconditionalError(evidence string, byVersioning bool) error {
	fix := "upgrade it, use another store or a directory"
	if byVersioning {
		evidence += ", as Ceph 16 does in a bucket with versioning or Object Lock"
		fix = "use a bucket without versioning"
	}
	problem := fmt.Errorf("%w: %s, so two writers could undo each other's work", ErrUnconditional, evidence)
	return withAdvice(problem, fix+", or set conditional_writes: false on the sink if only this dormouse writes there")
}

// testConditions checks that the store accepts the conditional writes that it should and refuses the
// others, first one at a time and then in races. It returns the ETag format that the store needs.
func (p *probe) testConditions(ctx context.Context) (etagFormat, error) {
	format, err := p.testInSequence(ctx)
	if err != nil {
		return "", err
	}
	// All the objects are created first, which spaces out the writes to each key for a store that limits their rate.
	created := map[string]Version{}
	for range racedKeys {
		key := p.newKey()
		created[key], err = p.race(ctx, key, "", format)
		if err != nil {
			return "", err
		}
	}
	for key, version := range created {
		if _, err := p.race(ctx, key, version, format); err != nil {
			return "", err
		}
	}
	return format, nil
}

// testInSequence checks, one write at a time, that the store accepts a true condition and refuses a stale
// one. It returns the ETag format that worked.
func (p *probe) testInSequence(ctx context.Context) (etagFormat, error) {
	key, format := p.newKey(), quotedETag
	write := func(expected Version, content string) (Version, error) {
		return p.bucket.putIf(ctx, key, expected, format, []byte(content), p.setRetention)
	}
	first, err := write("", "first")
	if err == nil {
		_, err = write(first, "second")
		if errors.Is(err, ErrConflict) {
			format = bareETag
			_, err = write(first, "second")
		}
	}
	if errors.Is(err, ErrConflict) {
		// With versioning, Ceph 16 compares a condition with the version that it is about to create.
		return "", unconditionalError("it refused a write whose condition held", p.bucket.session.versioned())
	} else if err != nil {
		return "", err
	}
	for _, stale := range []Version{"", first} {
		_, err := write(stale, "stale")
		if err == nil {
			return "", unconditionalError("it overwrote an object in spite of "+conditionHeader(stale), false)
		} else if !errors.Is(err, ErrConflict) {
			return "", err
		}
	}
	return format, nil
}

// race sends several writes with the same condition at once, and returns the object's version afterwards. It fails if
// the store accepts more than one. If all fail for a reason other than a conflict, it tries up to maxAttempts times.
func (p *probe) race(ctx context.Context, key string, expected Version, format etagFormat) (Version, error) {
	for attempt := 1; ; attempt++ {
		winners, err := p.writeAtOnce(ctx, key, expected, format)
		switch {
		case len(winners) > 1:
			return "", unconditionalError("it loses races, and took more than one of several racing writes with "+conditionHeader(expected), false)
		case len(winners) == 1:
			return winners[0], nil
		case errors.Is(err, ErrConflict): // the winner's response was lost
			return p.bucket.currentVersion(ctx, key)
		case attempt == maxAttempts:
			return "", err
		}
		if err := syncx.Sleep(ctx, rateLimitWait); err != nil {
			return "", err
		}
	}
}

// writeAtOnce sends several concurrent writes with the same condition to key. It returns the versions of
// those that the store accepted, and the error of one that it did not.
func (p *probe) writeAtOnce(ctx context.Context, key string, expected Version, format etagFormat) (winners []Version, failure error) {
	// Stores refuse a losing write with 409, 412, 429 or 500, and the difference does not matter here.
	noRetry := func(o *s3.Options) { o.Retryer = aws.NopRetryer{} }
	finishTogether := delayLastByte(time.Now().Add(raceLength))
	var mu sync.Mutex // guards the results
	var writers sync.WaitGroup
	for racer := range racers {
		writers.Go(func() {
			content := fmt.Appendf(nil, "racer %d after %q%*s", racer, expected, racePadding, "")
			version, err := p.bucket.putIf(ctx, key, expected, format, content, p.setRetention, noRetry, finishTogether)
			mu.Lock()
			defer mu.Unlock()
			if err == nil {
				winners = append(winners, version)
			} else {
				failure = err
			}
		})
	}
	writers.Wait()
	return winners, failure
}

// delayLastByte returns an option that sends the last byte of a request's body no earlier than finish.
// That exposes a store that checks a condition first and writes once it has the body.
func delayLastByte(finish time.Time) requestOption {
	return func(o *s3.Options) {
		client := o.HTTPClient
		o.HTTPClient = smithyhttp.ClientDoFunc(func(r *http.Request) (*http.Response, error) {
			r.Body = struct {
				io.Reader
				io.Closer
			}{io.MultiReader(io.LimitReader(r.Body, r.ContentLength-1), eofAt(finish), r.Body), r.Body}
			return client.Do(r)
		})
	}
}

// eofAt is an empty reader that blocks until the given time.
type eofAt time.Time

func (e eofAt) Read([]byte) (int, error) {
	time.Sleep(time.Until(time.Time(e)))
	return 0, io.EOF
}

// conditionHeader returns the name of the header that a conditional write uses for this expected version.
func conditionHeader(expected Version) string {
	if expected == "" {
		return "If-None-Match"
	}
	return "If-Match"
}
