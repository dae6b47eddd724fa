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
	// distrustFor is how long a store that failed the test is refused without another.
	distrustFor = time.Minute
	// racers is how many writes race for one key, and racedKeys how many keys they race for.
	racers, racedKeys = 4, 3
	// racePadding makes a racing write longer than what servers read before they look at its condition.
	racePadding = 9 << 10
	// raceLength is how long the racing writes hold back their last byte.
	raceLength = 25 * time.Millisecond
)

// conditions is what is known of a store's conditional writes. No swap relies on them untested.
type conditions struct {
	// turn guards the rest, and lets one test serve all who wait.
	turn syncx.Semaphore
	// spelling is set once the store has passed.
	spelling spelling
	failure  error
	failed   time.Time
}

// establish returns how the store wants If-Match spelled. It runs test unless the result is known.
func (c *conditions) establish(ctx context.Context, test func() (spelling, error)) (spelling, error) {
	if err := c.turn.Acquire(ctx); err != nil {
		return "", err
	}
	defer c.turn.Release()
	if c.spelling != "" {
		return c.spelling, nil
	}
	if c.failure != nil && time.Since(c.failed) < distrustFor {
		return "", c.failure
	}
	spelling, err := test()
	if err == nil {
		c.spelling = spelling
	} else if errors.Is(err, ErrUnconditional) {
		c.failure, c.failed = err, time.Now()
	}
	return spelling, err
}

// flaw is the evidence that a store's conditional writes cannot be relied on.
type flaw struct {
	evidence string
	// byVersioning is set if the bucket's versioning is the likely cause.
	byVersioning bool
}

func (flaw) Unwrap() error { return ErrUnconditional }

func (f flaw) Error() string {
	cause, wayOut := f.evidence, "upgrade it, use another store or a directory"
	if f.byVersioning {
		cause += ", as Ceph 16 does in a bucket with versioning or Object Lock"
		wayOut = "use a bucket without versioning"
	}
	return fmt.Sprintf("%s: %s, so two writers could undo each other's work; %s, or set conditional_writes: false on the sink if only this dormouse writes there",
		ErrUnconditional, cause, wayOut)
}

// testConditions checks that the store takes the writes that it should and refuses
// the others, first one at a time and then in races.
func (p *probe) testConditions(ctx context.Context) (spelling, error) {
	spelling, err := p.testInSequence(ctx)
	if err != nil {
		return "", err
	}
	// All the creations come first, which gives a store that limits the writes to a key its time.
	created := map[string]Version{}
	for range racedKeys {
		key := p.newKey()
		created[key], err = p.race(ctx, key, "", spelling)
		if err != nil {
			return "", err
		}
	}
	for key, version := range created {
		if _, err := p.race(ctx, key, version, spelling); err != nil {
			return "", err
		}
	}
	return spelling, nil
}

func (p *probe) testInSequence(ctx context.Context) (spelling, error) {
	key, spelling := p.newKey(), quoted
	write := func(expected Version, content string) (Version, error) {
		return p.bucket.putIf(ctx, key, expected, spelling, []byte(content), p.retention)
	}
	first, err := write("", "first")
	if err == nil {
		_, err = write(first, "second")
		if errors.Is(err, ErrConflict) {
			spelling = bare
			_, err = write(first, "second")
		}
	}
	if errors.Is(err, ErrConflict) {
		// With versioning, Ceph 16 holds a condition against the version that it is about to create.
		return "", flaw{evidence: "it refused a write whose condition held", byVersioning: p.bucket.session.versioned()}
	} else if err != nil {
		return "", err
	}
	for _, stale := range []Version{"", first} {
		_, err := write(stale, "stale")
		if err == nil {
			return "", flaw{evidence: "it overwrote an object in spite of " + conditionHeader(stale)}
		} else if !errors.Is(err, ErrConflict) {
			return "", err
		}
	}
	return spelling, nil
}

// race sends several writes with the same condition at once, of which the store
// may take one. It returns the object's version afterwards.
func (p *probe) race(ctx context.Context, key string, expected Version, spelling spelling) (Version, error) {
	for attempt := 1; ; attempt++ {
		winners, err := p.writeAtOnce(ctx, key, expected, spelling)
		switch {
		case len(winners) > 1:
			return "", flaw{evidence: "it loses races, and took more than one of several racing writes with " + conditionHeader(expected)}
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

// writeAtOnce returns the versions of the writes that the store took, and the error of one that it did not.
func (p *probe) writeAtOnce(ctx context.Context, key string, expected Version, spelling spelling) (winners []Version, failure error) {
	// Stores turn a loser down with 409, 412, 429 or 500, and which it is does not matter.
	noRetry := func(o *s3.Options) { o.Retryer = aws.NopRetryer{} }
	finishTogether := finishAt(time.Now().Add(raceLength))
	var mu sync.Mutex // guards the results
	var writers sync.WaitGroup
	for racer := range racers {
		writers.Go(func() {
			content := fmt.Appendf(nil, "racer %d after %q%*s", racer, expected, racePadding, "")
			version, err := p.bucket.putIf(ctx, key, expected, spelling, content, p.retention, noRetry, finishTogether)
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

// finishAt holds back the last byte of a request's body until the given time. That
// exposes a store that checks a condition first and writes once it has the body.
func finishAt(finish time.Time) requestOption {
	return func(o *s3.Options) {
		client := o.HTTPClient
		o.HTTPClient = smithyhttp.ClientDoFunc(func(r *http.Request) (*http.Response, error) {
			r.Body = struct {
				io.Reader
				io.Closer
			}{io.MultiReader(io.LimitReader(r.Body, r.ContentLength-1), emptyAt(finish), r.Body), r.Body}
			return client.Do(r)
		})
	}
}

// emptyAt is a reader without content, which ends at a given time.
type emptyAt time.Time

func (e emptyAt) Read([]byte) (int, error) {
	time.Sleep(time.Until(time.Time(e)))
	return 0, io.EOF
}

func conditionHeader(expected Version) string {
	if expected == "" {
		return "If-None-Match"
	}
	return "If-Match"
}
