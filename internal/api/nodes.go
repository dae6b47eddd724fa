package api

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"dormouse/internal/cluster"
)

// nodesPatience is how long an overview waits for the list of nodes.
const nodesPatience = 2 * time.Second

// Self names the node that is asked.
const Self = "self"

var (
	errNoCluster = errors.New("this dormouse is no node of a cluster; that takes --database and --peer")
	errNoNode    = errors.New(`that is not the id, host or address of exactly one node; "dormouse node list" shows them`)
)

// NodeState is where a node stands.
type NodeState string

// The states of a node.
const (
	NodeServing  NodeState = "serving"
	NodeDraining NodeState = "draining"
	NodeDrained  NodeState = "drained"
	// NodeStopped keeps its tenants until it restarts, or is lost.
	NodeStopped NodeState = "stopped"
	NodeLost    NodeState = "lost"
)

// Node is a member of a cluster.
type Node struct {
	ID      string    `json:"id"`
	Host    string    `json:"host"`
	Address string    `json:"address,omitempty"`
	State   NodeState `json:"state"`
	Claims  int       `json:"claims"`
	Self    bool      `json:"self,omitempty"`
}

// NodeList is all of them.
type NodeList struct {
	Nodes []Node `json:"nodes"`
}

func (a *Admin) newNode(m cluster.Member) Node {
	n := Node{ID: m.ID, Host: m.Host, Address: m.Address, State: NodeServing, Claims: m.Claims, Self: m.ID == a.Cluster.ID}
	switch {
	case !m.Live():
		n.State = NodeLost
	case m.Stopped:
		n.State = NodeStopped
	case m.Draining && m.Claims > 0:
		n.State = NodeDraining
	case m.Draining:
		n.State = NodeDrained
	}
	return n
}

func (a *Admin) nodes(ctx context.Context) ([]Node, error) {
	members, err := a.Cluster.Members(ctx)
	nodes := make([]Node, len(members))
	for i, m := range members {
		nodes[i] = a.newNode(m)
	}
	return nodes, err
}

func (a *Admin) listNodes(r *http.Request) (NodeList, error) {
	if a.Cluster == nil {
		return NodeList{}, errNoCluster
	}
	nodes, err := a.nodes(r.Context())
	return NodeList{nodes}, err
}

func (a *Admin) member(ctx context.Context, name string) (cluster.Member, error) {
	if a.Cluster == nil {
		return cluster.Member{}, errNoCluster
	} else if name == Self {
		name = a.Cluster.ID
	}
	members, err := a.Cluster.Members(ctx)
	if err != nil {
		return cluster.Member{}, err
	}
	members = slices.DeleteFunc(members, func(m cluster.Member) bool {
		return !strings.HasPrefix(m.ID, name) && !strings.EqualFold(m.Host, name) && m.Address != name
	})
	if len(members) != 1 {
		return cluster.Member{}, fmt.Errorf("find the node %q: %w", name, errNoNode)
	}
	return members[0], nil
}

// atNode has the named node act, and describe itself afterwards.
func (a *Admin) atNode(act func(context.Context) error) http.HandlerFunc {
	return at(func(ctx context.Context, r *http.Request) (*cluster.Peer, func(), error) {
		m, err := a.member(ctx, r.PathValue("name"))
		if err == nil && m.ID != a.Cluster.ID && (m.Stopped || !m.Live()) {
			err = fmt.Errorf("%w: the node %s is %s", errBadRequest, m.Host, a.newNode(m).State)
		}
		if err != nil {
			return nil, nil, err
		}
		return a.Cluster.PeerFor(m), func() {}, nil
	}, answer(func(r *http.Request) (Node, error) {
		if err := act(r.Context()); err != nil {
			return Node{}, err
		}
		m, err := a.member(r.Context(), Self)
		return a.newNode(m), err
	}))
}

func (a *Admin) resumeNode(ctx context.Context) error {
	a.Tenants.SetLeaving(false)
	return a.Cluster.SetDraining(ctx, false)
}

// Nodes lists those of the cluster.
func (c Client) Nodes(ctx context.Context) (NodeList, error) {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	return call[NodeList](ctx, c, http.MethodGet, "/nodes", nil)
}

// Drain returns once a node has handed its tenants over.
func (c Client) Drain(ctx context.Context, node string) (Node, error) {
	return call[Node](ctx, c, http.MethodPost, "/nodes/"+url.PathEscape(node)+"/drain", nil)
}

// Resume has a drained node take new claims again.
func (c Client) Resume(ctx context.Context, node string) (Node, error) {
	return call[Node](ctx, c, http.MethodPost, "/nodes/"+url.PathEscape(node)+"/resume", nil)
}
