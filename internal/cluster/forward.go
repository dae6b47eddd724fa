package cluster

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httputil"
	"time"
)

// ErrUnreachable means that a peer could not be dialled. Nothing was sent to it, so the request can be sent again.
var ErrUnreachable = errors.New("the node does not answer")

// Forward proxies a request for the admin API or Sablier's API to the peer. If
// it returns an error, it has written no response.
func (p *Peer) Forward(w http.ResponseWriter, r *http.Request, to Channel) (err error) {
	(&httputil.ReverseProxy{
		Rewrite: func(pr *httputil.ProxyRequest) {
			pr.Out.URL.Scheme, pr.Out.URL.Host = "http", p.Address
			pr.Out.Header.Del("Authorization") // each node has its own token
		},
		// Each request gets a new connection: an idle one may have been closed, and few of these requests can be sent twice.
		Transport: &http.Transport{
			DisableKeepAlives: true, DisableCompression: true, ExpectContinueTimeout: time.Minute,
			DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
				conn, err := p.Dial(ctx, to)
				if err != nil {
					return nil, fmt.Errorf("%w: %w", ErrUnreachable, err)
				}
				return conn, nil
			},
		},
		ErrorHandler: func(_ http.ResponseWriter, _ *http.Request, failure error) { err = failure },
	}).ServeHTTP(w, r)
	return err
}
