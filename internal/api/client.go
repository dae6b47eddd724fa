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
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"dormouse/internal/state/cache"
)

const (
	// queryTimeout bounds the calls for which the server waits for nothing. The server bounds the other calls.
	queryTimeout    = 30 * time.Second
	maxResponseSize = 64 << 20
)

// Client calls the admin API of a running server.
type Client struct {
	// Address is a host and port.
	Address string
	Token   string
}

// Overview returns all services, pools, engines and configuration errors.
func (c Client) Overview(ctx context.Context) (Overview, error) {
	return getWithTimeout[Overview](ctx, c, "/services")
}

// Service returns one service.
func (c Client) Service(ctx context.Context, name string) (Service, error) {
	return getWithTimeout[Service](ctx, c, "/services/"+url.PathEscape(name))
}

// Wake wakes a service, and returns once it is ready.
func (c Client) Wake(ctx context.Context, name string) (Service, error) {
	return call[Service](ctx, c, http.MethodPost, "/services/"+url.PathEscape(name)+"/wake", nil)
}

// Sleep puts a service to sleep, and returns once it sleeps. It fails while the service is in use or is being started.
func (c Client) Sleep(ctx context.Context, name string) (Service, error) {
	return call[Service](ctx, c, http.MethodPost, "/services/"+url.PathEscape(name)+"/sleep", nil)
}

// Tenants returns all tenants as one page.
func (c Client) Tenants(ctx context.Context) (TenantPage, error) {
	all, err := getAllPages(ctx, c, "/tenants", func(p TenantPage) ([]Tenant, string) { return p.Tenants, p.Next })
	return TenantPage{Tenants: all}, err
}

// AcceptSink makes a pool use the sink that has taken the place of its earlier sink.
func (c Client) AcceptSink(ctx context.Context, pool string) (Pool, error) {
	return call[Pool](ctx, c, http.MethodPost, "/pools/"+escapeSegment(pool)+"/accept-sink", nil)
}

// Cache returns how much disk space the tenants' local copies take, and the cache's limits.
func (c Client) Cache(ctx context.Context) (CacheStatus, error) {
	return call[CacheStatus](ctx, c, http.MethodGet, "/cache", nil)
}

// CacheEntries returns all of the cache's entries as one page.
func (c Client) CacheEntries(ctx context.Context) (CachePage, error) {
	all, err := getAllPages(ctx, c, "/cache/entries", func(p CachePage) ([]cache.Entry, string) { return p.Entries, p.Next })
	return CachePage{Entries: all}, err
}

// Evict applies the cache's eviction policy at once. With dryRun it only reports what it would evict.
func (c Client) Evict(ctx context.Context, dryRun bool) (Eviction, error) {
	return callWithBody[Eviction](ctx, c, http.MethodPost, "/cache/evict", Request{DryRun: dryRun})
}

// Backup has the server write a backup of its database.
func (c Client) Backup(ctx context.Context) (Backup, error) {
	return call[Backup](ctx, c, http.MethodPost, "/backup", nil)
}

// Nodes lists the nodes of the cluster.
func (c Client) Nodes(ctx context.Context) (NodeList, error) {
	return getWithTimeout[NodeList](ctx, c, "/nodes")
}

// Drain has a node hand its tenants over to the other nodes, and returns once it has.
func (c Client) Drain(ctx context.Context, node string) (Node, error) {
	return call[Node](ctx, c, http.MethodPost, "/nodes/"+url.PathEscape(node)+"/drain", nil)
}

// Resume has a drained node take new claims again.
func (c Client) Resume(ctx context.Context, node string) (Node, error) {
	return call[Node](ctx, c, http.MethodPost, "/nodes/"+url.PathEscape(node)+"/resume", nil)
}

// DashboardURL returns a link that signs a browser in to the dashboard, with localhost in place of a
// wildcard host. The token is in the link's fragment, which a browser does not send.
func (c Client) DashboardURL() string {
	address := c.Address
	if host, port, err := net.SplitHostPort(address); err == nil && net.ParseIP(cmp.Or(host, "::")).IsUnspecified() {
		address = net.JoinHostPort("localhost", port)
	}
	return "http://" + address + "/#" + url.Values{"token": {c.Token}}.Encode()
}

// Events follows the server's event stream, and passes each event to handle, until handle fails, ctx
// ends or the stream ends. It never returns nil.
func (c Client) Events(ctx context.Context, handle func(Event) error) error {
	res, err := c.roundTrip(ctx, http.MethodGet, "/events", nil, "text/event-stream")
	if err != nil {
		return err
	}
	defer res.Body.Close()
	lines := bufio.NewScanner(res.Body)
	lines.Buffer(nil, maxResponseSize) // an error may quote a command's output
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

// getWithTimeout sends a GET that may take queryTimeout at most, and decodes the JSON response.
func getWithTimeout[T Body](ctx context.Context, c Client, path string) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	return call[T](ctx, c, http.MethodGet, path, nil)
}

// getAllPages gets every page of the list at path, and returns all the items, or with an error those
// that it has so far. unpack returns a page's items and its Next.
func getAllPages[Page Body, Item any](ctx context.Context, c Client, path string, unpack func(Page) ([]Item, string)) ([]Item, error) {
	all := []Item{}
	for after := ""; ; {
		page, err := call[Page](ctx, c, http.MethodGet, path+"?limit=1000&after="+url.QueryEscape(after), nil)
		items, next := unpack(page)
		all = append(all, items...)
		if err != nil || next == "" {
			return all, err
		}
		after = next
	}
}

// callWithBody sends req as the JSON body of a request, and decodes the JSON response.
func callWithBody[T Body](ctx context.Context, c Client, method, path string, req Request) (result T, err error) {
	body, err := json.Marshal(req)
	if err != nil {
		return result, err
	}
	return call[T](ctx, c, method, path, bytes.NewReader(body))
}

// call sends a request, whose body is content if that is not nil, and decodes the JSON response.
func call[T Body](ctx context.Context, c Client, method, path string, content io.Reader) (result T, err error) {
	res, err := c.roundTrip(ctx, method, path, content, "application/json")
	if err != nil {
		return result, err
	}
	defer res.Body.Close()
	if json.NewDecoder(io.LimitReader(res.Body, maxResponseSize)).Decode(&result) == nil {
		return result, nil
	} else if ctx.Err() != nil {
		return result, ctx.Err()
	}
	return result, c.wrongServerError()
}

// roundTrip sends a request with the token. It returns the response, which the caller closes, if that is a
// 200 of the given media type. A failure that the API reports is returned as an [*Error].
func (c Client) roundTrip(ctx context.Context, method, path string, content io.Reader, mediaType string) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, method, "http://"+c.Address+prefix+path, content)
	if err != nil {
		return nil, err
	}
	req.Header.Set("Authorization", "Bearer "+c.Token)
	req.Header.Set("TE", "trailers")
	if method == http.MethodPut {
		// Without this header, a refusal would reach us as a broken pipe in the middle of the upload.
		req.Header.Set("Expect", "100-continue")
	}
	// The default transport is not used, so that the token never goes to an HTTP_PROXY.
	res, err := (&http.Transport{DisableKeepAlives: true, ExpectContinueTimeout: queryTimeout}).RoundTrip(req)
	if err != nil {
		return nil, fmt.Errorf(`reach dormouse at %s: %w; start "dormouse serve", or name its --admin or --data`, c.Address, err)
	}
	if res.StatusCode == http.StatusOK && strings.HasPrefix(res.Header.Get("Content-Type"), mediaType) {
		return res, nil
	}
	defer res.Body.Close()
	failure := new(Error)
	if json.NewDecoder(io.LimitReader(res.Body, maxResponseSize)).Decode(failure) != nil || failure.Code == "" {
		return nil, c.wrongServerError()
	}
	return nil, failure
}

// wrongServerError returns the error for a response that cannot have come from the admin API.
func (c Client) wrongServerError() error {
	return fmt.Errorf("what answers at %s is not dormouse's admin listener; check --admin", c.Address)
}
