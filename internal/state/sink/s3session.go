package sink

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/ratelimit"
	"github.com/aws/aws-sdk-go-v2/aws/retry"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	awsconfig "github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/credentials/processcreds"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/logging"
	"github.com/aws/smithy-go/middleware"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"dormouse/config"
	"dormouse/internal/syncx"
)

const (
	// maxAttempts and firstBackoff, which doubles, make under 2s of waiting. Longer outages are the caller's to sit out.
	maxAttempts, firstBackoff = 5, 125 * time.Millisecond
	// rateLimitWait is the least wait after a 429. Cloudflare and Google take one write a second to a key.
	rateLimitWait = time.Second
	// credentialsPatience bounds each request to a service that hands out credentials.
	credentialsPatience = 10 * time.Second
)

// session is the SDK's client, which is made when it is first needed.
type session struct {
	settings config.Sink
	dial     dialFunc
	// turn is held while the client is made.
	turn   syncx.Semaphore
	client atomic.Pointer[s3.Client]
	// keys are the latest in use, to be kept out of errors.
	keys atomic.Pointer[aws.Credentials]

	// needsMD5 is set once the store has refused an upload for want of a checksum.
	needsMD5 atomic.Bool
	// sawVersions is set once a response has named a version or a delete marker.
	// Some stores name versions that they do not keep, and listsNoVersions is set
	// once the store has turned out to be one of those.
	sawVersions, listsNoVersions atomic.Bool
}

// requestOption changes how one request is made.
type requestOption = func(*s3.Options)

// errNoCredentials is a failure to find keys, before any request to the store.
var errNoCredentials = errors.New("find credentials")

// versioned reports whether the bucket keeps old versions, as far as its responses have shown.
func (s *session) versioned() bool { return s.sawVersions.Load() && !s.listsNoVersions.Load() }

func newSession(settings config.Sink, dial dialFunc) *session {
	return &session{settings: settings, dial: dial, turn: syncx.NewSemaphore(1)}
}

// call makes a request. If the store turns it down, the error is a refusal.
func call[In, Out any](ctx context.Context, s *session,
	method func(*s3.Client, context.Context, In, ...func(*s3.Options)) (*Out, error), in In, options ...func(*s3.Options),
) (*Out, error) {
	client, err := s.connect(ctx)
	if err != nil {
		return nil, err
	}
	out, err := method(client, ctx, in, options...)
	if err == nil {
		return out, nil
	}
	err = explain(err, s.keys.Load())
	if refusalIn(err).blamesKeys() {
		s.client.CompareAndSwap(client, nil) // the SDK reads its files only once, and they may have new keys
	}
	return nil, err
}

func (s *session) connect(ctx context.Context) (*s3.Client, error) {
	if err := s.turn.Acquire(ctx); err != nil {
		return nil, err
	}
	defer s.turn.Release()
	if client := s.client.Load(); client != nil {
		return client, nil
	}
	options := []func(*awsconfig.LoadOptions) error{
		awsconfig.WithRegion(s.settings.Region),
		awsconfig.WithDefaultRegion("us-east-1"),
		awsconfig.WithLogger(logging.Nop{}),
		awsconfig.WithHTTPClient(awshttp.NewBuildableClient().WithTimeout(credentialsPatience)),
	}
	if id, secret := string(s.settings.AccessKeyID), string(s.settings.SecretAccessKey); id != "" {
		options = append(options, awsconfig.WithCredentialsProvider(credentials.NewStaticCredentialsProvider(id, secret, "")))
	}
	cfg, err := awsconfig.LoadDefaultConfig(ctx, options...)
	if err != nil {
		return nil, fmt.Errorf("read AWS's settings: %w; check the AWS_ variables and the files in ~/.aws", err)
	}
	cfg.Credentials = s.discreet(cfg.Credentials)
	if _, err := cfg.Credentials.Retrieve(ctx); err != nil {
		return nil, err
	}
	client := s3.NewFromConfig(cfg, func(o *s3.Options) {
		if s.settings.Endpoint != "" {
			o.BaseEndpoint = &s.settings.Endpoint
		}
		o.UsePathStyle = s.settings.PathStyle
		// The one in cfg has the roots of AWS_CA_BUNDLE.
		o.HTTPClient = cfg.HTTPClient.(*awshttp.BuildableClient).WithTimeout(0).WithTransportOptions(s.tune).Freeze()
		observe(s.noteVersions)(o)
		o.HTTPSignerV4 = encodingUnsigned{o.HTTPSignerV4}
		o.Retryer, o.RetryMaxAttempts = retry.NewStandard(retries), 0
		// Many stores refuse the SDK's own checksums, or keep their framing as content.
		// TLS guards a body without them; over plain HTTP, the signature's SHA-256 does.
		o.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenRequired
		o.ResponseChecksumValidation = aws.ResponseChecksumValidationWhenRequired
	})
	s.client.Store(client)
	return client, nil
}

// observe shows see the response to each attempt, which is nil if none came.
func observe(see func(*http.Response)) requestOption {
	return func(o *s3.Options) {
		client := o.HTTPClient
		o.HTTPClient = smithyhttp.ClientDoFunc(func(r *http.Request) (*http.Response, error) {
			response, err := client.Do(r)
			see(response)
			return response, err
		})
	}
}

func (s *session) noteVersions(response *http.Response) {
	if response == nil {
		return
	}
	id := response.Header.Get("X-Amz-Version-Id")
	if id != "" && id != "null" || response.Header.Get("X-Amz-Delete-Marker") == "true" {
		s.sawVersions.Store(true)
	}
}

// encodingUnsigned leaves Accept-Encoding out of the signature. Google's front end
// changes that header before the signature is checked, and so do some proxies.
type encodingUnsigned struct{ signer s3.HTTPSignerV4 }

func (e encodingUnsigned) SignHTTP(ctx context.Context, keys aws.Credentials, r *http.Request,
	payloadHash, service, region string, at time.Time, options ...func(*v4.SignerOptions),
) error {
	const header = "Accept-Encoding"
	if accepted, ok := r.Header[header]; ok {
		delete(r.Header, header)
		defer func() { r.Header[header] = accepted }()
	}
	return e.signer.SignHTTP(ctx, keys, r, payloadHash, service, region, at, options...)
}

// withMD5 sends Content-MD5, which every store takes, in place of the SDK's CRC32, which many do not.
func withMD5(o *s3.Options) {
	o.APIOptions = append(o.APIOptions, func(stack *middleware.Stack) error {
		if _, err := stack.Finalize.Remove("AWSChecksum:ComputeInputPayloadChecksum"); err != nil {
			return err
		}
		return smithyhttp.AddContentChecksumMiddleware(stack)
	})
}

// discreet keeps what a provider handles out of errors.
func (s *session) discreet(provider aws.CredentialsProvider) aws.CredentialsProviderFunc {
	return func(ctx context.Context) (aws.Credentials, error) {
		keys, err := provider.Retrieve(ctx)
		if _, ok := errors.AsType[*processcreds.ProviderError](err); ok { // which quotes the program's output
			return keys, errors.New("credential_process gave no credentials; run it by hand to see why")
		} else if err != nil {
			return keys, fmt.Errorf("%w: %w; set access_key_id and secret_access_key, or AWS_ACCESS_KEY_ID and its like", errNoCredentials, err)
		}
		s.keys.Store(&keys)
		return keys, nil
	}
}

func (s *session) tune(t *http.Transport) {
	t.DialContext = watched(s.dial)
	t.MaxIdleConnsPerHost, t.IdleConnTimeout = maxIdle, idlePatience
	// On a shared connection, one request's progress would hide another's stall.
	t.Protocols = new(http.Protocols)
	t.Protocols.SetHTTP1(true)
	t.TLSClientConfig.NextProtos = nil
}

func retries(o *retry.StandardOptions) {
	o.MaxAttempts = maxAttempts
	o.RateLimiter = ratelimit.None // after an outage, an empty quota would turn each hiccup into a failure
	o.Backoff = retry.BackoffDelayerFunc(func(attempt int, err error) (time.Duration, error) {
		if response, ok := errors.AsType[*smithyhttp.ResponseError](err); ok && response.HTTPStatusCode() == http.StatusTooManyRequests {
			return rateLimitWait + rand.N(rateLimitWait/4), nil //nolint:gosec // jitter is no secret
		}
		most := firstBackoff << max(attempt-1, 0)
		return most - rand.N(most/2), nil //nolint:gosec // jitter is no secret
	})
	o.Retryables = append([]retry.IsErrorRetryable{
		retry.IsErrorRetryableFunc(func(err error) aws.Ternary {
			if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() || errors.Is(err, errStalled) {
				return aws.FalseTernary // the caller has waited long enough
			}
			return aws.UnknownTernary
		}),
		// Writes overlapped and ours was dropped. The next attempt tells whether it has lost.
		retry.RetryableErrorCode{Codes: map[string]struct{}{"ConditionalRequestConflict": {}}},
	}, o.Retryables...)
}
