package api

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"dormouse/internal/cluster"
)

// nodesTimeout is how long an overview waits for the list of nodes.
const nodesTimeout = 2 * time.Second

// Self is the name that stands for the node which receives the request.
const Self = "self"

var (
	errNoCluster = errors.New("this dormouse is no node of a cluster; that takes --database and --peer")
	errNoNode    = errors.New(`that is not the id, host or address of exactly one node; "dormouse node list" shows them`)
)

// NodeState says whether a node is running and takes new claims.
type NodeState string

// The states of a node.
const (
	NodeServing  NodeState = "serving"
	NodeDraining NodeState = "draining"
	NodeDrained  NodeState = "drained"
	// NodeStopped is a node that has shut down. It keeps its tenants until it restarts or is lost.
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

// NodeList lists the nodes of a cluster.
type NodeList struct {
	Nodes []Node `json:"nodes"`
}

// newNode converts a member of the cluster to the API's form, and works out its state.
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

// listNodes returns the nodes of the cluster, or fails if this server is not part of one.
func (a *Admin) listNodes(r *http.Request) (NodeList, error) {
	if a.Cluster == nil {
		return NodeList{}, errNoCluster
	}
	members, err := a.Cluster.Members(r.Context())
	return NodeList{convertAll(members, a.newNode)}, err
}

// findMember returns the one node that name identifies. The name may be Self,
// the start of an ID, a host or an address.
func (a *Admin) findMember(ctx context.Context, name string) (cluster.Member, error) {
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

// locateNode is the locator for a request about a node: it returns the node that the path names. It
// fails unless the name fits exactly one node, and for a peer that has stopped or is lost.
func (a *Admin) locateNode(ctx context.Context, r *http.Request) (*cluster.Peer, func(), error) {
	m, err := a.findMember(ctx, r.PathValue("name"))
	if err != nil {
		return nil, nil, err
	}
	if m.ID != a.Cluster.ID && (m.Stopped || !m.Live()) {
		return nil, nil, fmt.Errorf("%w: the node %s is %s", errBadRequest, m.Host, a.newNode(m).State)
	}
	return a.Cluster.PeerFor(m), func() {}, nil
}

// nodeAction returns a handler that runs act on the node that the path names, and then responds with that node's state.
func (a *Admin) nodeAction(act func(context.Context) error) http.HandlerFunc {
	return serveOrForward(a.locateNode, jsonHandler(func(r *http.Request) (Node, error) {
		if err := act(r.Context()); err != nil {
			return Node{}, err
		}
		m, err := a.findMember(r.Context(), Self)
		return a.newNode(m), err
	}))
}

// resumeNode ends this node's drain, so that it takes new claims again.
func (a *Admin) resumeNode(ctx context.Context) error {
	a.Tenants.SetLeaving(false)
	return a.Cluster.SetDraining(ctx, false)
}
