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

// Role is a node's relation to the services of a shared engine.
type Role int

// The roles.
const (
	// OwnerUnknown is the role of a node that cannot tell who owns the engine. The node
	// serves and wakes services, which is always safe, and puts none to sleep.
	OwnerUnknown Role = iota
	// Standby is the role of a node that forwards clients to the owner.
	Standby
	// Owner is the role of the one node that wakes the services and puts them to sleep.
	Owner
)

// SharedEngine is an engine that other nodes may reach too. One node owns all its services, since
// dependencies and awake groups tie them to each other. It is the [proxy.Owner] of their routes.
type SharedEngine struct {
	node     *Node
	identify func(context.Context) (string, error)
	key      atomic.Pointer[store.Key] // nil until the engine has been identified
	// released is set at shutdown, and keeps the node from acquiring the engine again.
	released atomic.Bool

	// warnOnce logs only the first failure of identify.
	warnOnce sync.Once

	// mu serialises changes of role, and guards onRole. A new role is stored only
	// after onRole has returned, so that it applies before anybody is served under it.
	mu     sync.Mutex
	role   atomic.Int64
	onRole func(Role)
}

// ShareEngine adds an engine whose ownership the node competes for. identify must
// return the same name on every node that reaches the engine.
func (n *Node) ShareEngine(identify func(context.Context) (string, error)) *SharedEngine {
	s := &SharedEngine{node: n, identify: identify, onRole: func(Role) {}}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.engines = append(n.engines, s)
	return s
}

// OnRole calls onRole with the node's role for the engine, at once and after
// each change. It replaces any earlier callback.
func (s *SharedEngine) OnRole(onRole func(Role)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.onRole = onRole
	onRole(Role(s.role.Load()))
}

// updateRole works out the node's role for the engine, and calls onRole if the role has changed.
func (s *SharedEngine) updateRole() {
	s.mu.Lock()
	defer s.mu.Unlock()
	role := Standby
	if key := s.key.Load(); key == nil || !s.node.Live() {
		role = OwnerUnknown
	} else if s.node.owns(*key) {
		role = Owner
	}
	if role != Role(s.role.Load()) {
		s.onRole(role)
		s.role.Store(int64(role))
	}
}

func (n *Node) sharedEngines() []*SharedEngine {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Clone(n.engines)
}

// updateRoles calls updateRole for each of the node's shared engines.
func (n *Node) updateRoles() {
	for _, s := range n.sharedEngines() {
		s.updateRole()
	}
}

// LocateOrAcquire returns the peer that owns the engine, acquires the engine if it is free, and updates the
// node's role. If the owner has stopped, it waits until that node restarts or expires. A nil peer means
// that this node is to serve: it is the owner, it has lapsed, or the engine has not been identified.
func (s *SharedEngine) LocateOrAcquire(ctx context.Context) (*Peer, error) {
	defer s.updateRole()
	key := s.key.Load()
	if key == nil {
		return nil, nil
	}
	acquire := func(ctx context.Context, _ store.Node) (*Peer, error) {
		if s.released.Load() {
			return nil, ErrNoNode
		}
		_, _, err := s.node.AcquireOwnership(ctx, *key)
		return nil, err
	}
	for {
		peer, err := s.node.awaitOwner(ctx, *key, acquire)
		if errors.Is(err, ErrLapsed) {
			return nil, nil
		} else if !errors.Is(err, store.ErrNotOwner) { // ErrNotOwner means that another node has just acquired the engine
			return peer, err
		}
	}
}

// acquireIfFree identifies the engine if that has not succeeded yet, and makes this
// node its owner if it has none. It gives up after one heartbeat.
func (s *SharedEngine) acquireIfFree(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, s.node.heartbeatInterval())
	defer cancel()
	if s.key.Load() == nil {
		identity, err := s.identify(ctx)
		if err != nil {
			s.warnOnce.Do(func() {
				s.node.Log.Warn("cannot tell yet whether other nodes share an engine; none of its services sleeps until then", "error", err)
			})
			return
		}
		s.key.Store(new(store.EngineKey(identity)))
	}
	_, _ = s.LocateOrAcquire(ctx) // the next heartbeat tries again
}

// ReleaseEngines frees the node's engines for other nodes, for good, and removes their OnRole
// callbacks. It gives up after one heartbeat. It is called at shutdown, after the last client has left.
func (n *Node) ReleaseEngines(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, n.heartbeatInterval())
	defer cancel()
	for _, s := range n.sharedEngines() {
		if key := s.key.Load(); key != nil {
			s.released.Store(true)
			s.OnRole(func(Role) {})
			_ = n.ReleaseOwnership(ctx, *key, store.ClaimTimes{}) // if this fails, the ownership expires with the node's row
		}
	}
}

// Known returns the engine's owner if that is known without asking the database.
// A nil peer with true means that this node is to serve.
func (s *SharedEngine) Known() (*proxy.Peer, bool) {
	role := Role(s.role.Load())
	if key := s.key.Load(); key != nil && role != Owner {
		if peer, ok := s.node.CachedOwner(*key); ok && peer != nil {
			return peer.Peer, true
		}
	}
	return nil, role != Standby
}

// Find is LocateOrAcquire with the types of the proxy.
func (s *SharedEngine) Find(ctx context.Context) (*proxy.Peer, error) {
	return resultForProxy(s.LocateOrAcquire(ctx))
}

// Forget removes the engine's owner from the cache, so that the next request asks the database.
func (s *SharedEngine) Forget() { s.node.ForgetOwner(*s.key.Load()) }
