package api

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"
)

const (
	// queryTimeout bounds calls that wait for nothing. The server bounds the others.
	queryTimeout = 30 * time.Second
	maxReply     = 64 << 20
)

// Client calls the admin API of a running server.
type Client struct {
	// Address is a host and port.
	Address string
	Token   string
}

// Overview returns all services, engines and faults.
func (c Client) Overview(ctx context.Context) (Overview, error) {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	return call[Overview](ctx, c, http.MethodGet, "/services", nil)
}

// Service returns one service.
func (c Client) Service(ctx context.Context, name string) (Service, error) {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	return call[Service](ctx, c, http.MethodGet, "/services/"+url.PathEscape(name), nil)
}

// Wake returns once the service is ready.
func (c Client) Wake(ctx context.Context, name string) (Service, error) {
	return call[Service](ctx, c, http.MethodPost, "/services/"+url.PathEscape(name)+"/wake", nil)
}

// Sleep returns once the service sleeps.
func (c Client) Sleep(ctx context.Context, name string) (Service, error) {
	return call[Service](ctx, c, http.MethodPost, "/services/"+url.PathEscape(name)+"/sleep", nil)
}

// Events passes each event to handle, until that fails or the stream ends.
func (c Client) Events(ctx context.Context, handle func(Event) error) error {
	res, err := c.open(ctx, http.MethodGet, "/events", nil, "text/event-stream")
	if err != nil {
		return err
	}
	defer res.Body.Close()
	lines := bufio.NewScanner(res.Body)
	lines.Buffer(nil, maxReply) // an error may quote a command's output
	for lines.Scan() {
		if data, ok := bytes.CutPrefix(lines.Bytes(), []byte("data: ")); ok {
			var e Event
			if err := json.Unmarshal(data, &e); err != nil {
				return fmt.Errorf("read an event: %w", err)
			}
			if err := handle(e); err != nil {
				return err
			}
		}
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return errors.New("the server ended the stream; it may have shut down")
}

func send[T Body](ctx context.Context, c Client, method, path string, req Request) (result T, err error) {
	body, err := json.Marshal(req)
	if err != nil {
		return result, err
	}
	return call[T](ctx, c, method, path, bytes.NewReader(body))
}

func call[T Body](ctx context.Context, c Client, method, path string, content io.Reader) (result T, err error) {
	res, err := c.open(ctx, method, path, content, "application/json")
	if err != nil {
		return result, err
	}
	defer res.Body.Close()
	if json.NewDecoder(io.LimitReader(res.Body, maxReply)).Decode(&result) != nil {
		return result, cmp.Or(ctx.Err(), c.stranger())
	}
	return result, nil
}

func (c Client) open(ctx context.Context, method, path string, content io.Reader, mediaType string) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, method, "http://"+c.Address+prefix+path, content)
	if err != nil {
		return nil, err
	}
	req.Header.Set("Authorization", "Bearer "+c.Token)
	req.Header.Set("TE", "trailers")
	if method == http.MethodPut {
		// Or a refusal would reach us as a broken pipe, in the middle of the file.
		req.Header.Set("Expect", "100-continue")
	}
	// A transport of our own, so that the token never goes to an HTTP_PROXY.
	res, err := (&http.Transport{DisableKeepAlives: true, ExpectContinueTimeout: queryTimeout}).RoundTrip(req)
	if err != nil {
		return nil, fmt.Errorf(`reach dormouse at %s: %w; start "dormouse serve", or name its --admin or --data`, c.Address, err)
	}
	if res.StatusCode == http.StatusOK && strings.HasPrefix(res.Header.Get("Content-Type"), mediaType) {
		return res, nil
	}
	defer res.Body.Close()
	failure := new(Error)
	if json.NewDecoder(io.LimitReader(res.Body, maxReply)).Decode(failure) != nil || failure.Code == "" {
		return nil, c.stranger()
	}
	return nil, failure
}

func (c Client) stranger() error {
	return fmt.Errorf("what answers at %s is not dormouse's admin listener; check --admin", c.Address)
}
