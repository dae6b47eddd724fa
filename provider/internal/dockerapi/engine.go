package dockerapi

import (
	"bytes"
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
	"github.com/docker/docker/client"
)

// maxRefusal bounds what is read of an answer that is an error.
const maxRefusal = 4 << 10

// Engine is the way to one engine, which may be upgraded while we run.
type Engine struct {
	host string
	api  atomic.Pointer[client.Client]
}

// New does not contact the engine. No host means the usual socket.
func New(host string) (*Engine, error) {
	e := &Engine{host: host}
	api, err := e.newClient()
	e.api.Store(api)
	return e, err
}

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

// API returns the client for the engine as it was when last connected to.
func (e *Engine) API() *client.Client { return e.api.Load() }

// Close closes idle connections.
func (e *Engine) Close() error { return e.API().Close() }

// renegotiate replaces the client, which agrees on a version only once. Docker 29.0 refuses all that 24 could speak.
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

// Call is a request that the client cannot make as we need it.
type Call struct {
	// Route is written as in the API's reference: "POST /exec/{id}/start".
	Route, ID string
	Query     url.Values
	// Version is that of the API. If empty, it is the one agreed on.
	Version string
	Body    any
}

// Open makes a call, and returns the body of its answer, which ends with ctx. The caller closes it.
func (e *Engine) Open(ctx context.Context, call Call) (io.ReadCloser, error) {
	api := e.API()
	host, err := client.ParseHostURL(api.DaemonHost())
	if err != nil {
		return nil, err
	}
	if host.Scheme != "tcp" {
		host.Host = client.DummyHost
	}
	if call.Version == "" {
		call.Version = api.ClientVersion()
	}
	method, path, _ := strings.Cut(strings.Replace(call.Route, "{id}", call.ID, 1), " ")
	target := url.URL{Scheme: "http", Host: host.Host, Path: host.Path + "/v" + call.Version + path, RawQuery: call.Query.Encode()}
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
	refusal := types.ErrorResponse{Message: res.Status}
	_ = json.NewDecoder(io.LimitReader(res.Body, maxRefusal)).Decode(&refusal) // a socket proxy answers with a page
	return nil, Classify(fmt.Errorf("%s: %w: %s", call.Route, errhttp.ToNative(res.StatusCode), refusal.Message))
}

// Do makes a call, and decodes its answer. Numbers keep all their digits.
func (e *Engine) Do(ctx context.Context, call Call, answer any) error {
	body, err := e.Open(ctx, call)
	if err != nil {
		return err
	}
	defer body.Close()
	decoder := json.NewDecoder(body)
	decoder.UseNumber()
	return Classify(decoder.Decode(answer))
}
