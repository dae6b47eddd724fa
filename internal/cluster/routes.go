package cluster

import (
	"context"
	"errors"
	"fmt"

	"dormouse/internal/store"
	"dormouse/proxy"
	"dormouse/watcher"
)

func forProxy(peer *Peer, err error) (*proxy.Peer, error) {
	if errors.Is(err, store.ErrUnavailable) {
		err = fmt.Errorf("%w: %w", watcher.ErrUnavailable, err)
	}
	if peer == nil {
		return nil, err
	}
	return peer.Peer, err
}

// OwnerOf returns that of a tenant's route.
func (n *Node) OwnerOf(key store.Key, terms Constraints) proxy.Owner {
	return tenantOwner{n, key, terms}
}

type tenantOwner struct {
	node  *Node
	key   store.Key
	terms Constraints
}

func (t tenantOwner) Known() (*proxy.Peer, bool) {
	peer, ok := t.node.CachedOwner(t.key)
	if peer == nil {
		return nil, ok
	}
	return peer.Peer, ok
}

func (t tenantOwner) Find(ctx context.Context) (*proxy.Peer, error) {
	return forProxy(t.node.OwnerOrCandidate(ctx, t.key, t.terms))
}

func (t tenantOwner) Forget() { t.node.ForgetOwner(t.key) }

// RemoteHostOwner returns the owner of a host that only other nodes have a route for, or nil.
func (n *Node) RemoteHostOwner(host string) proxy.Owner {
	if peer, _ := n.WithHost(host); peer == nil {
		return nil
	}
	return hostOwner{n, host}
}

type hostOwner struct {
	node *Node
	host string
}

func (h hostOwner) Known() (*proxy.Peer, bool) {
	peer, err := h.Find(h.node.ctx)
	return peer, err == nil
}

func (h hostOwner) Find(context.Context) (*proxy.Peer, error) {
	if peer, _ := h.node.WithHost(h.host); peer != nil {
		return peer.Peer, nil
	}
	return nil, fmt.Errorf("%w: the node that had %s is lost", watcher.ErrUnavailable, h.host)
}

func (hostOwner) Forget() {}
