package dockerapi

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"

	"github.com/containerd/errdefs/pkg/errhttp"
	"github.com/docker/docker/api/types"
	"github.com/docker/docker/api/types/events"
	"github.com/docker/docker/api/types/filters"
	"github.com/docker/docker/client"
)

// maxErrorBody limits how much of an error response is read.
const maxErrorBody = 4 << 10

// Engine is the connection to one engine. It replaces its client when needed,
// since the engine may be upgraded while dormouse runs.
type Engine struct {
	host string
	api  atomic.Pointer[client.Client]
}

// New returns an Engine for host without contacting it. An empty host means the default socket.
func New(host string) (*Engine, error) {
	e := &Engine{host: host}
	api, err := e.newClient()
	e.api.Store(api)
	return e, err
}

// newClient returns a client for the engine's host, configured from Docker's environment variables.
func (e *Engine) newClient() (*client.Client, error) {
	options := []client.Opt{client.FromEnv, client.WithAPIVersionNegotiation()}
	if e.host != "" {
		options = append(options, client.WithHost(e.host))
	}
	api, err := client.NewClientWithOpts(options...)
	if err != nil {
		return nil, fmt.Errorf("set up the Docker client: %w; write the host as unix:///path or tcp://host:port", err)
	}
	return api, nil
}

// API returns the current client, which speaks the API version that was negotiated last.
func (e *Engine) API() *client.Client { return e.api.Load() }

// Close closes idle connections.
func (e *Engine) Close() error { return e.API().Close() }

// renegotiate replaces the client with one that has negotiated the API version afresh, since a
// client does so only once. Docker 29.0 refuses every version that Docker 24 supports.
func (e *Engine) renegotiate(ctx context.Context) error {
	api, err := e.newClient()
	if err != nil {
		return err
	}
	ping, err := api.Ping(ctx)
	if err != nil {
		api.Close()
		return Classify(err)
	}
	api.NegotiateAPIVersionPing(ping)
	return e.api.Swap(api).Close()
}

// Call describes a raw API request, for the cases that Docker's client does not handle well enough.
type Call struct {
	// Route is written as in the API's reference, such as "POST /exec/{id}/start". ID replaces {id} in it.
	Route, ID string
	Query     url.Values
	// Version is the API version to use. If it is empty, the negotiated version is used.
	Version string
	// Body, if not nil, is sent as JSON.
	Body any
}

// Open sends a call, and returns the body of a 200 response, or an error for any
// other. Reading the body ends with ctx. The caller must close it.
func (e *Engine) Open(ctx context.Context, call Call) (io.ReadCloser, error) {
	api := e.API()
	host, err := client.ParseHostURL(api.DaemonHost())
	if err != nil {
		return nil, err
	}
	if host.Scheme != "tcp" {
		host.Host = client.DummyHost
	}
	version := cmp.Or(call.Version, api.ClientVersion())
	method, path, _ := strings.Cut(strings.Replace(call.Route, "{id}", call.ID, 1), " ")
	target := url.URL{Scheme: "http", Host: host.Host, Path: host.Path + "/v" + version + path, RawQuery: call.Query.Encode()}
	var body []byte
	if call.Body != nil {
		if body, err = json.Marshal(call.Body); err != nil {
			return nil, err
		}
	}
	req, err := http.NewRequestWithContext(ctx, method, target.String(), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	res, err := (&http.Transport{
		// The client's dialer knows the kind of socket, and adds any TLS.
		DialContext:       func(ctx context.Context, _, _ string) (net.Conn, error) { return api.Dialer()(ctx) },
		DisableKeepAlives: true, DisableCompression: true,
	}).RoundTrip(req)
	if err != nil {
		return nil, Classify(err)
	} else if res.StatusCode == http.StatusOK {
		return res.Body, nil
	}
	defer res.Body.Close()
	failure := types.ErrorResponse{Message: res.Status}
	_ = json.NewDecoder(io.LimitReader(res.Body, maxErrorBody)).Decode(&failure) // a socket proxy responds with an HTML page
	return nil, Classify(fmt.Errorf("%s: %w: %s", call.Route, errhttp.ToNative(res.StatusCode), failure.Message))
}

// Do sends a call, and decodes its JSON response into the value that into points to. Numbers keep all their digits.
func (e *Engine) Do(ctx context.Context, call Call, into any) error {
	body, err := e.Open(ctx, call)
	if err != nil {
		return err
	}
	defer body.Close()
	decoder := json.NewDecoder(body)
	decoder.UseNumber()
	return Classify(decoder.Decode(into))
}

// Subscribe returns a stream of all events of these types from now on, and a channel that gets an error when
// the stream fails or ctx ends. It also negotiates the API version again, since the previous stream may have
// been ended by an upgrade of the engine.
func (e *Engine) Subscribe(ctx context.Context, types ...events.Type) (<-chan events.Message, <-chan error, error) {
	if err := e.renegotiate(ctx); err != nil {
		return nil, nil, err
	}
	api := e.API()
	// The engine responds before the subscription takes effect. Asking for all events
	// since the present time, by the engine's own clock, closes that gap.
	info, _ := api.Info(ctx) // a socket proxy may forbid it
	wanted := filters.NewArgs()
	for _, t := range types {
		wanted.Add("type", string(t))
	}
	messages, failed := api.Events(ctx, events.ListOptions{Since: info.SystemTime, Filters: wanted})
	// Events returns once the request has got its response, or has failed.
	select {
	case err := <-failed:
		return nil, nil, Classify(err)
	default:
		return messages, failed, nil
	}
}

// StreamError returns the error to report when a stream has failed with err: that
// of ctx if it has ended, and otherwise err with an explanation.
func StreamError(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return fmt.Errorf("the event stream ended: %w", Classify(err))
}
