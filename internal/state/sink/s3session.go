package sink

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"sync/atomic"
	"syscall"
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
	"golang.org/x/sys/unix"

	"dormouse/config"
	"dormouse/internal/syncx"
)

const (
	// maxAttempts is how often a request is tried. The waits in between add up to less than 2s, and the
	// caller handles longer outages.
	maxAttempts              = 5
	firstBackoff, maxBackoff = 125 * time.Millisecond, time.Second
	// rateLimitWait is the shortest wait after a 429. Cloudflare and Google accept one write a second to a key.
	rateLimitWait = time.Second
	// credentialsTimeout limits each request to a service that provides credentials.
	credentialsTimeout = 10 * time.Second
)

// session has a bucket's SDK client, which is made on first use, and what responses have shown about the store.
type session struct {
	settings config.Sink
	dial     dialFunc
	// connectLock is held while the client is made.
	connectLock syncx.Semaphore
	client      atomic.Pointer[s3.Client]
	// credentials are the latest in use. They are kept in order to remove them from errors.
	credentials atomic.Pointer[aws.Credentials]

	// needsMD5 is set once the store has refused an upload because it had no checksum.
	needsMD5 atomic.Bool
	// sawVersions is set once a response has named a version or a delete marker.
	// Some stores name versions that they do not keep, and listsNoVersions is set
	// once the store has turned out to be one of those.
	sawVersions, listsNoVersions atomic.Bool
}

// requestOption changes how one request is made.
type requestOption = func(*s3.Options)

// errNoCredentials is a failure to find credentials, before any request to the store.
var errNoCredentials = errors.New("find credentials")

// versioned reports whether the bucket keeps old versions, as far as its responses have shown.
func (s *session) versioned() bool { return s.sawVersions.Load() && !s.listsNoVersions.Load() }

// callS3 calls a method of the session's client, connecting first if needed. If the store responds with an
// error, the result is an s3Error. After invalid credentials, the next call makes a new client.
func callS3[In, Out any](ctx context.Context, s *session,
	method func(*s3.Client, context.Context, In, ...func(*s3.Options)) (*Out, error), in In, options ...requestOption,
) (*Out, error) {
	client, err := s.connect(ctx)
	if err != nil {
		return nil, err
	}
	out, err := method(client, ctx, in, options...)
	if err == nil {
		return out, nil
	}
	err = simplifySDKError(err, s.credentials.Load())
	if asS3Error(err).isCredentialsError() {
		s.client.CompareAndSwap(client, nil) // the SDK reads its files only once, and they may have new credentials
	}
	return nil, err
}

// connect returns the session's client. If there is none, it loads the AWS settings, finds credentials and
// makes one, without contacting the store.
func (s *session) connect(ctx context.Context) (*s3.Client, error) {
	if err := s.connectLock.Acquire(ctx); err != nil {
		return nil, err
	}
	defer s.connectLock.Release()
	if client := s.client.Load(); client != nil {
		return client, nil
	}
	options := []func(*awsconfig.LoadOptions) error{
		awsconfig.WithRegion(s.settings.Region),
		awsconfig.WithDefaultRegion("us-east-1"),
		awsconfig.WithLogger(logging.Nop{}),
		awsconfig.WithHTTPClient(awshttp.NewBuildableClient().WithTimeout(credentialsTimeout)),
	}
	if id, secret := string(s.settings.AccessKeyID), string(s.settings.SecretAccessKey); id != "" {
		options = append(options, awsconfig.WithCredentialsProvider(credentials.NewStaticCredentialsProvider(id, secret, "")))
	}
	cfg, err := awsconfig.LoadDefaultConfig(ctx, options...)
	if err != nil {
		return nil, withAdvice(fmt.Errorf("read AWS's settings: %w", err), "check the AWS_ variables and the files in ~/.aws")
	}
	cfg.Credentials = s.wrapCredentialsProvider(cfg.Credentials)
	if _, err := cfg.Credentials.Retrieve(ctx); err != nil {
		return nil, err
	}
	client := s3.NewFromConfig(cfg, func(o *s3.Options) {
		if s.settings.Endpoint != "" {
			o.BaseEndpoint = &s.settings.Endpoint
		}
		o.UsePathStyle = s.settings.PathStyle
		// The HTTP client in cfg has the root certificates from AWS_CA_BUNDLE.
		o.HTTPClient = cfg.HTTPClient.(*awshttp.BuildableClient).WithTimeout(0).WithTransportOptions(s.configureTransport).Freeze()
		observeResponses(s.detectVersioning)(o)
		o.HTTPSignerV4 = signerWithoutEncoding{o.HTTPSignerV4}
		o.Retryer, o.RetryMaxAttempts = retry.NewStandard(configureRetries), 0
		// Many stores refuse the SDK's own checksums, or keep their framing as content.
		// TLS guards a body without them; over plain HTTP, the signature's SHA-256 does.
		o.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenRequired
		o.ResponseChecksumValidation = aws.ResponseChecksumValidationWhenRequired
	})
	s.client.Store(client)
	return client, nil
}

// observeResponses returns an option that calls observe with the response to each attempt of a request, or
// with nil if there was none.
func observeResponses(observe func(*http.Response)) requestOption {
	return func(o *s3.Options) {
		client := o.HTTPClient
		o.HTTPClient = smithyhttp.ClientDoFunc(func(r *http.Request) (*http.Response, error) {
			response, err := client.Do(r)
			observe(response)
			return response, err
		})
	}
}

// detectVersioning sets s.sawVersions if a response, which may be nil, names a version or a delete marker.
func (s *session) detectVersioning(response *http.Response) {
	if response == nil {
		return
	}
	id := response.Header.Get("X-Amz-Version-Id")
	if id != "" && id != "null" || response.Header.Get("X-Amz-Delete-Marker") == "true" {
		s.sawVersions.Store(true)
	}
}

// signerWithoutEncoding leaves Accept-Encoding out of the signature. Google's front end
// changes that header before the signature is checked, and so do some proxies.
type signerWithoutEncoding struct{ signer s3.HTTPSignerV4 }

func (e signerWithoutEncoding) SignHTTP(ctx context.Context, keys aws.Credentials, r *http.Request,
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

// wrapCredentialsProvider wraps provider to keep secrets out of errors. It records the credentials in
// s.credentials for redaction, and replaces the provider's errors with safe ones that give advice.
func (s *session) wrapCredentialsProvider(provider aws.CredentialsProvider) aws.CredentialsProviderFunc {
	return func(ctx context.Context) (aws.Credentials, error) {
		keys, err := provider.Retrieve(ctx)
		if _, ok := errors.AsType[*processcreds.ProviderError](err); ok { // this error quotes the program's output
			return keys, withAdvice(errors.New("credential_process gave no credentials"), "run it by hand to see why")
		} else if err != nil {
			return keys, withAdvice(fmt.Errorf("%w: %w", errNoCredentials, err), "set access_key_id and secret_access_key, or AWS_ACCESS_KEY_ID and its like")
		}
		s.credentials.Store(&keys)
		return keys, nil
	}
}

// configureTransport makes t use HTTP/1 only, over connections that fail when they stall, and sets its limits for idle ones.
func (s *session) configureTransport(t *http.Transport) {
	t.DialContext = s.dialWithStallTimeout
	t.MaxIdleConnsPerHost, t.IdleConnTimeout = maxIdleConns, idleConnTimeout
	// On a shared connection, one request's progress would hide another's stall.
	t.Protocols = new(http.Protocols)
	t.Protocols.SetHTTP1(true)
	t.TLSClientConfig.NextProtos = nil
}

// configureRetries sets the SDK's retry policy: maxAttempts attempts with jittered back-off, a longer wait after a 429,
// and no quota of retries. ConditionalRequestConflict is retried too, but a timeout or a stall is not.
func configureRetries(o *retry.StandardOptions) {
	o.MaxAttempts = maxAttempts
	o.RateLimiter = ratelimit.None // after an outage, an empty quota would turn each brief error into a failure
	o.Backoff = retry.BackoffDelayerFunc(func(attempt int, err error) (time.Duration, error) {
		if response, ok := errors.AsType[*smithyhttp.ResponseError](err); ok && response.HTTPStatusCode() == http.StatusTooManyRequests {
			return rateLimitWait + rand.N(rateLimitWait/4), nil //nolint:gosec // jitter is no secret
		}
		most := syncx.Backoff(firstBackoff, maxBackoff, max(attempt-1, 0))
		return most - rand.N(most/2), nil //nolint:gosec // jitter is no secret
	})
	o.Retryables = append([]retry.IsErrorRetryable{
		retry.IsErrorRetryableFunc(func(err error) aws.Ternary {
			if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() || errors.Is(err, errStalled) {
				return aws.FalseTernary // the caller has waited long enough
			}
			return aws.UnknownTernary
		}),
		// This code means that writes overlapped and ours was dropped. The next attempt shows whether its
		// condition still holds.
		retry.RetryableErrorCode{Codes: map[string]struct{}{"ConditionalRequestConflict": {}}},
	}, o.Retryables...)
}

const (
	dialTimeout = 10 * time.Second
	// connStallTimeout is how long a connection may transfer nothing in either direction before it fails.
	connStallTimeout = 30 * time.Second
	// idleConnTimeout is shorter than connStallTimeout, so that an idle connection is closed before it
	// counts as stalled.
	idleConnTimeout = 20 * time.Second
	// maxIdleConns is how many connections are kept for later requests.
	maxIdleConns = 32
	// maxUnsent is how many bytes may wait in the kernel, where their progress cannot be seen.
	maxUnsent = 64 << 10
)

var errStalled = errors.New("no byte has moved for " + connStallTimeout.String())

type dialFunc func(ctx context.Context, network, address string) (net.Conn, error)

// limitUnsent is a dialer's Control function that limits a socket's unsent bytes to maxUnsent. Otherwise
// megabytes could queue for a slow link, which would look like a stall while they are sent.
func limitUnsent(_, _ string, socket syscall.RawConn) error {
	return socket.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, maxUnsent) // some sandboxes lack it
	})
}

// dialWithStallTimeout returns a connection that fails with errStalled after connStallTimeout without
// traffic. A transfer that makes progress has no time limit.
func (s *session) dialWithStallTimeout(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := s.dial(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return &stallTimeoutConn{Conn: conn}, nil
}

type stallTimeoutConn struct {
	net.Conn
	// stalled makes both directions report errStalled, when a stall in one has caused the connection to be closed.
	stalled atomic.Bool
}

func (c *stallTimeoutConn) Read(p []byte) (int, error)  { return c.transfer(c.Conn.Read, p) }
func (c *stallTimeoutConn) Write(p []byte) (int, error) { return c.transfer(c.Conn.Write, p) }

// transfer calls readOrWrite with a fresh deadline, and turns a timeout into errStalled. It extends the
// deadline of both directions, since net/http waits for the response throughout an upload.
func (c *stallTimeoutConn) transfer(readOrWrite func([]byte) (int, error), p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(connStallTimeout)) // if the connection is closed, the next call reports that
	n, err := readOrWrite(p)
	if errors.Is(err, os.ErrDeadlineExceeded) || err != nil && c.stalled.Load() {
		c.stalled.Store(true)
		return n, errStalled
	}
	return n, err
}
