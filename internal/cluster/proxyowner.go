package cluster

import (
	"context"
	"errors"
	"fmt"

	"dormouse/internal/store"
	"dormouse/proxy"
	"dormouse/watcher"
)

// resultForProxy converts the result of an owner's lookup to the proxy's type. It marks an
// unavailable database as [watcher.ErrUnavailable], which the proxy knows.
func resultForProxy(peer *Peer, err error) (*proxy.Peer, error) {
	if errors.Is(err, store.ErrUnavailable) {
		err = fmt.Errorf("%w: %w", watcher.ErrUnavailable, err)
	}
	return peer.proxyPeer(), err
}

// proxyPeer returns the peer as the proxy knows it. For a nil peer, which stands for this node, it returns nil.
func (p *Peer) proxyPeer() *proxy.Peer {
	if p == nil {
		return nil
	}
	return p.Peer
}

// ProxyOwnerFor returns the [proxy.Owner] with which the proxy finds the node for a tenant's route.
func (n *Node) ProxyOwnerFor(key store.Key, constraints Constraints) proxy.Owner {
	return tenantOwner{n, key, constraints}
}

// tenantOwner is the [proxy.Owner] of a tenant's route.
type tenantOwner struct {
	node        *Node
	key         store.Key
	constraints Constraints
}

// Known returns the tenant's owner if that is known without asking the database.
func (t tenantOwner) Known() (*proxy.Peer, bool) {
	peer, ok := t.node.CachedOwner(t.key)
	return peer.proxyPeer(), ok
}

// Find returns the tenant's owner, or the node that should become its owner.
func (t tenantOwner) Find(ctx context.Context) (*proxy.Peer, error) {
	return resultForProxy(t.node.OwnerOrCandidate(ctx, t.key, t.constraints))
}

// Forget removes the tenant's owner from the cache, so that the next request asks the database.
func (t tenantOwner) Forget() { t.node.ForgetOwner(t.key) }

// RemoteHostOwner returns a [proxy.Owner] that leads to a peer which has a route for host, or nil if no peer has one.
func (n *Node) RemoteHostOwner(host string) proxy.Owner {
	if peer, _ := n.PeerForHost(host); peer == nil {
		return nil
	}
	return hostOwner{n, host}
}

// hostOwner is the [proxy.Owner] of a host that only peers have a route for.
type hostOwner struct {
	node *Node
	host string
}

// Known returns a peer that has a route for the host, and whether there is one.
func (h hostOwner) Known() (*proxy.Peer, bool) {
	peer, _ := h.node.PeerForHost(h.host)
	return peer.proxyPeer(), peer != nil
}

// Find returns a peer that has a route for the host, or fails if none has any more.
func (h hostOwner) Find(context.Context) (*proxy.Peer, error) {
	if peer, ok := h.Known(); ok {
		return peer, nil
	}
	return nil, fmt.Errorf("%w: the node that had %s is lost", watcher.ErrUnavailable, h.host)
}

// Forget does nothing, since refreshPeers keeps the peers' hosts up to date.
func (hostOwner) Forget() {}
