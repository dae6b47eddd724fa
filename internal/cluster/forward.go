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

// ErrUnreachable is a peer that has not been sent anything, so that a call can be made again.
var ErrUnreachable = errors.New("the node does not answer")

// Forward has the peer answer a call of one of the APIs. After an error, nothing has been answered.
func (p *Peer) Forward(w http.ResponseWriter, r *http.Request, to Channel) (err error) {
	(&httputil.ReverseProxy{
		Rewrite: func(pr *httputil.ProxyRequest) {
			pr.Out.URL.Scheme, pr.Out.URL.Host = "http", p.Address
			pr.Out.Header.Del("Authorization") // each node has its own token
		},
		// A connection for each call: a kept one may have been closed, and few of these calls can be sent twice.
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
