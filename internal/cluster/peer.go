package cluster

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/http/httputil"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"dormouse/internal/store"
	"dormouse/proxy"
)

// avoidAfterFailure is how long other peers are preferred to a peer that could not be dialled.
const avoidAfterFailure = 3 * time.Second

// ErrUnreachable means that a peer could not be dialled. Nothing was sent to it, so the request can be sent again.
var ErrUnreachable = errors.New("the node does not answer")

// Peer is another node, from one start of its process to the next.
type Peer struct {
	*proxy.Peer
	ID, Address string

	run  int64
	link *link
	// ctx ends when the node has expired, or begun another run.
	ctx          context.Context
	cancel       context.CancelFunc
	dialFailedAt atomic.Pointer[time.Time]

	// hosts are the hosts that the peer has routes for, as of revision. Only refreshPeers uses these two.
	hosts    []string
	revision int64
}

// peerForRow returns the Peer for a node's row, and creates it if need be, or returns nil for
// this node's own row. If the row is of a newer run, it closes the Peer of the older run.
func (n *Node) peerForRow(row store.Node) *Peer {
	if row.ID == n.ID {
		return nil
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	p := n.peers[row.ID]
	if p != nil && p.run >= row.Run { // the row may be older than the row that p was made from
		return p
	} else if p != nil {
		p.cancel()
	}
	p = &Peer{ID: row.ID, Address: row.Address, run: row.Run, link: n.link}
	p.ctx, p.cancel = context.WithCancel(n.background.Context())
	p.Peer = proxy.NewPeer(p.ctx, row.Address, p)
	n.peers[row.ID] = p
	return p
}

// removePeer closes the connections to a peer, and removes it from the node's peers.
func (n *Node) removePeer(p *Peer) {
	n.mu.Lock()
	defer n.mu.Unlock()
	p.cancel()
	if n.peers[p.ID] == p {
		delete(n.peers, p.ID)
	}
}

// DialRequests opens a connection on which the proxy forwards HTTP requests to the peer.
func (p *Peer) DialRequests(ctx context.Context) (net.Conn, error) { return p.Dial(ctx, Requests) }

// DialStreams opens a connection on which the proxy forwards a stream to the peer.
func (p *Peer) DialStreams(ctx context.Context) (net.Conn, error) { return p.Dial(ctx, Streams) }

// Dial opens a connection to one of the peer's channels, and records a failure for dialFailedRecently. The
// connection is closed when the peer is lost, since it would otherwise hang on an unreachable machine.
func (p *Peer) Dial(ctx context.Context, to Channel) (net.Conn, error) {
	conn, err := p.link.dial(ctx, p.ctx, p.Address, to)
	if err != nil && ctx.Err() == nil {
		p.dialFailedAt.Store(new(time.Now()))
	}
	return conn, err
}

// Forward proxies a request for the admin API or Sablier's API to the peer, without its Authorization header. If
// it returns an error, it has written no response. That error is ErrUnreachable if the peer could not be dialled.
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

// dialFailedRecently reports whether a dial to the peer has failed within avoidAfterFailure.
func (p *Peer) dialFailedRecently() bool {
	at := p.dialFailedAt.Load()
	return at != nil && time.Since(*at) < avoidAfterFailure
}

// refreshPeers reads the list of nodes, removes the peers that have expired, and updates which
// peers have routes for which hosts. It does nothing in the grace period.
func (n *Node) refreshPeers(ctx context.Context) error {
	if n.inGracePeriod() { // expired peers may be about to return, and connections to them work without the database
		return nil
	}
	n.mu.Lock()
	known := maps.Clone(n.peers) // cloned first, since a peer that is added during the query may be newer than its result
	n.mu.Unlock()
	nodes, err := n.Store.Nodes().List(ctx)
	if err != nil {
		return err
	}
	nodes = slices.DeleteFunc(nodes, func(row store.Node) bool { return row.ID == n.ID || !row.Live() })
	for id, p := range known {
		if !slices.ContainsFunc(nodes, func(row store.Node) bool { return row.ID == id }) {
			n.removePeer(p)
		}
	}

	byHost := map[string][]*Peer{}
	for _, row := range nodes {
		p := known[row.ID]
		if p == nil && row.Stopped {
			continue
		} else if !row.Stopped { // a known peer that has stopped keeps its hosts, whose clients wait for it
			p = n.peerForRow(row)
		}
		if p.revision != row.Revision {
			if p.hosts, err = n.Store.Nodes().Hosts(ctx, row.ID); err != nil {
				return err
			}
			p.revision = row.Revision
		}
		for _, host := range p.hosts {
			byHost[host] = append(byHost[host], p)
		}
	}
	n.peersByHost.Store(&byHost)
	return nil
}

// PeerForHost returns a peer that has a route for host, or nil. exact is false if the route matches only
// the host's first label. It prefers peers to which no dial has failed recently.
func (n *Node) PeerForHost(host string) (peer *Peer, exact bool) {
	hosts := *n.peersByHost.Load()
	peers, exact := hosts[host]
	if !exact {
		first, _, _ := strings.Cut(host, ".")
		peers = hosts[first]
	}
	for _, peer = range peers {
		if !peer.dialFailedRecently() {
			break
		}
	}
	return peer, exact
}

// Member is a node of the cluster, with its number of claimed containers.
type Member struct {
	store.Node
	Claims int
}

// Members lists the cluster's nodes, including those that were lost in the last day.
func (n *Node) Members(ctx context.Context) ([]Member, error) {
	nodes, err := n.Store.Nodes().List(ctx)
	if err != nil {
		return nil, err
	}
	claims, err := n.Store.Nodes().CountClaims(ctx)
	members := make([]Member, len(nodes))
	for i, node := range nodes {
		members[i] = Member{node, claims[node.ID]}
	}
	return members, err
}

// PeerFor returns the peer for a member that is running, or nil for this node.
func (n *Node) PeerFor(m Member) *Peer {
	return n.peerForRow(m.Node)
}
