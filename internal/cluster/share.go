package cluster

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"dormouse/internal/store"
	"dormouse/proxy"
)

// Role is what a node is to the services of an engine.
type Role int

// The roles.
const (
	// OwnerUnknown does not know the owner. It serves and wakes, which is always safe, and puts nothing to sleep.
	OwnerUnknown Role = iota
	// Standby passes clients on to the owner.
	Standby
	Owner
)

// SharedEngine is an engine that other nodes may reach too. Its services are owned
// together, since dependencies and awake groups tie them to each other.
type SharedEngine struct {
	node     *Node
	identify func(context.Context) (string, error)
	key      atomic.Pointer[store.Key] // nil until it has been identified
	yielded  atomic.Bool

	// mu makes a new role apply before anybody is served under it.
	mu      sync.Mutex
	role    Role
	applied atomic.Int64
	cast    func(Role)
	warned  bool
}

// ShareEngine has the node contend for an engine, which identify names the same on each node that reaches it.
func (n *Node) ShareEngine(identify func(context.Context) (string, error)) *SharedEngine {
	s := &SharedEngine{node: n, identify: identify, cast: func(Role) {}}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.shares = append(n.shares, s)
	return s
}

// OnRole has cast told the role, now and after each change.
func (s *SharedEngine) OnRole(cast func(Role)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cast = cast
	cast(s.role)
}

func (s *SharedEngine) recast() {
	s.mu.Lock()
	defer s.mu.Unlock()
	role := Standby
	if key := s.key.Load(); key == nil || !s.node.Live() {
		role = OwnerUnknown
	} else if s.node.owns(*key) {
		role = Owner
	}
	if role != s.role {
		s.role = role
		s.cast(role)
		s.applied.Store(int64(role))
	}
}

func (n *Node) allShares() []*SharedEngine {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Clone(n.shares)
}

func (n *Node) recastShares() {
	for _, s := range n.allShares() {
		s.recast()
	}
}

// Locate is like [Node.OwnerOrCandidate], and takes the engine if it is free.
func (s *SharedEngine) Locate(ctx context.Context) (peer *Peer, err error) {
	defer s.recast()
	key := s.key.Load()
	for err = store.ErrNotOwner; key != nil && errors.Is(err, store.ErrNotOwner); {
		peer, err = s.node.find(ctx, *key, func(ctx context.Context, _ store.Node) (*Peer, error) {
			if s.yielded.Load() {
				return nil, ErrNoNode
			}
			_, _, err := s.node.AcquireOwnership(ctx, *key)
			return nil, err
		})
	}
	if key == nil || errors.Is(err, ErrLapsed) {
		return nil, nil
	}
	return peer, err
}

// contend identifies the engine if need be, and takes it if it is free.
func (s *SharedEngine) contend(ctx context.Context) {
	if s.key.Load() == nil {
		identity, err := s.identify(ctx)
		if err != nil {
			if !s.warned {
				s.node.Log.Warn("cannot tell yet whether other nodes share an engine; none of its services sleeps until then", "error", err)
			}
			s.warned = true
			return
		}
		s.key.Store(new(store.EngineKey(identity)))
	}
	_, _ = s.Locate(ctx) // the next beat tries again
}

// ReleaseEngines frees the node's engines for others. It comes after the last client has left.
func (n *Node) ReleaseEngines(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, n.beat())
	defer cancel()
	for _, s := range n.allShares() {
		if key := s.key.Load(); key != nil {
			s.yielded.Store(true)
			s.OnRole(func(Role) {})
			_ = n.ReleaseOwnership(ctx, *key, store.Claim{}) // or else it expires
		}
	}
}

// Known is for the proxy.
func (s *SharedEngine) Known() (*proxy.Peer, bool) {
	role := Role(s.applied.Load())
	if key := s.key.Load(); key != nil && role != Owner {
		if peer, ok := s.node.CachedOwner(*key); ok && peer != nil {
			return peer.Peer, true
		}
	}
	return nil, role != Standby
}

// Find is for the proxy.
func (s *SharedEngine) Find(ctx context.Context) (*proxy.Peer, error) { return forProxy(s.Locate(ctx)) }

// Forget is for the proxy.
func (s *SharedEngine) Forget() { s.node.ForgetOwner(*s.key.Load()) }
