package cluster

import (
	"context"
	"maps"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"dormouse/internal/store"
	"dormouse/proxy"
)

// doubtFor is how long a peer that has not answered is passed over for new claims.
const doubtFor = 3 * time.Second

// Peer is one run of another node.
type Peer struct {
	*proxy.Peer
	ID, Address string

	run  int64
	link *link
	// ctx ends when the node has expired, or begun another run.
	ctx      context.Context
	cancel   context.CancelFunc
	failedAt atomic.Pointer[time.Time]

	// These belong to the survey.
	hosts    []string
	revision int64
}

// peer finds or makes the one for a row.
func (n *Node) peer(row store.Node) *Peer {
	n.mu.Lock()
	defer n.mu.Unlock()
	p := n.peers[row.ID]
	if p != nil && p.run >= row.Run { // the row may have been read before another look
		return p
	} else if p != nil {
		p.cancel()
	}
	p = &Peer{ID: row.ID, Address: row.Address, run: row.Run, link: n.link}
	p.ctx, p.cancel = context.WithCancel(n.ctx)
	p.Peer = proxy.NewPeer(p.ctx, row.Address, p)
	n.peers[row.ID] = p
	return p
}

func (n *Node) drop(p *Peer) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if p.cancel(); n.peers[p.ID] == p {
		delete(n.peers, p.ID)
	}
}

// DialRequests is for the proxy.
func (p *Peer) DialRequests(ctx context.Context) (net.Conn, error) { return p.Dial(ctx, Requests) }

// DialStreams is for the proxy.
func (p *Peer) DialStreams(ctx context.Context) (net.Conn, error) { return p.Dial(ctx, Streams) }

// Dial opens a connection that is closed when the node is lost, since one to a machine that is cut off would hang.
func (p *Peer) Dial(ctx context.Context, to Channel) (net.Conn, error) {
	conn, err := p.link.dial(ctx, p.ctx, p.Address, to)
	if err != nil && ctx.Err() == nil {
		p.failedAt.Store(new(time.Now()))
	}
	return conn, err
}

func (p *Peer) doubted() bool {
	at := p.failedAt.Load()
	return at != nil && time.Since(*at) < doubtFor
}

// survey drops the peers that are lost, and learns the hosts of the others.
func (n *Node) survey(ctx context.Context) error {
	if n.inGrace() { // the others may be about to return, and what crosses our links to them needs no database
		return nil
	}
	n.mu.Lock()
	known := maps.Clone(n.peers) // one that is found during the query may be newer than its answer
	n.mu.Unlock()
	nodes, err := n.Store.Nodes(ctx)
	if err != nil {
		return err
	}
	nodes = slices.DeleteFunc(nodes, func(row store.Node) bool { return row.ID == n.ID || !row.Live() })
	for id, p := range known {
		if !slices.ContainsFunc(nodes, func(row store.Node) bool { return row.ID == id }) {
			n.drop(p)
		}
	}

	var present []*Peer
	changed := false
	for _, row := range nodes {
		p := known[row.ID]
		if p == nil && row.Stopped {
			continue
		} else if !row.Stopped { // one that has stopped keeps its hosts, whose clients wait for it
			p = n.peer(row)
		}
		if present = append(present, p); p.revision != row.Revision {
			if p.hosts, err = n.Store.Hosts(ctx, row.ID); err != nil {
				return err
			}
			p.revision, changed = row.Revision, true
		}
	}
	if changed || !slices.Equal(present, n.surveyed) {
		hosts := map[string][]*Peer{}
		for _, p := range present {
			for _, host := range p.hosts {
				hosts[host] = append(hosts[host], p)
			}
		}
		n.hosts.Store(&hosts)
		n.surveyed = present
	}
	return nil
}

// WithHost returns a peer that has a route for host, if any has, and whether that route names all of it.
func (n *Node) WithHost(host string) (peer *Peer, exact bool) {
	hosts := *n.hosts.Load()
	peers, exact := hosts[host]
	if !exact {
		first, _, _ := strings.Cut(host, ".")
		peers = hosts[first]
	}
	for _, peer = range peers {
		if !peer.doubted() {
			break
		}
	}
	return peer, exact
}

// Member is a node, as an operator sees it.
type Member struct {
	store.Node
	Claims int
}

// Members lists the nodes, with those that were lost in the last day.
func (n *Node) Members(ctx context.Context) ([]Member, error) {
	nodes, err := n.Store.Nodes(ctx)
	if err != nil {
		return nil, err
	}
	claims, err := n.Store.ClaimsByNode(ctx)
	members := make([]Member, len(nodes))
	for i, node := range nodes {
		members[i] = Member{node, claims[node.ID]}
	}
	return members, err
}

// PeerFor returns the peer for a member that is running, or nil for this node.
func (n *Node) PeerFor(m Member) *Peer {
	if m.ID == n.ID {
		return nil
	}
	return n.peer(m.Node)
}
