// Package catalog turns the containers of the engines into services of the
// watcher and routes of the proxy, and updates both as containers come and go.
//
// At each change it makes a new plan from all containers (plan.go), and applies
// that plan (apply.go). The changes come from the engines' events (follow.go),
// and from a reload or a change of this node's role in a cluster (source.go).
//
// The catalog has one lock. It is held while the watcher and the proxy are updated, which
// may open ports, and across an engine's Redeclare, but not across a List or an Inspect.
package catalog

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"

	"dormouse/config"
	"dormouse/internal/cluster"
	"dormouse/internal/engine"
	"dormouse/internal/syncx"
	"dormouse/provider"
	"dormouse/proxy"
	"dormouse/watcher"
)

// Options are the parts of the server that a catalog works with.
type Options struct {
	Watcher *watcher.Watcher
	Proxy   *proxy.Proxy
	// WatchDir watches the directories that proxy.idle_watch names.
	WatchDir WatchDirFunc
	// OnEvent gets every event of every engine, so that its receiver needs no event stream of its own. It must not block.
	OnEvent func(provider.Event)
	// Node is nil unless other nodes of a cluster may reach the engines too.
	Node *cluster.Node
	Log  *slog.Logger
}

// Catalog knows every service, apart from tenants.
type Catalog struct {
	options    Options
	background *syncx.Group
	sources    []*source
	bookable   atomic.Pointer[[]Service]

	// mu guards the fields below, and what changes in the sources and their entries.
	mu     sync.Mutex
	static []*config.Route
	plan   *plan
	faults config.Faults
	// retryScheduled is set while a new attempt to listen on ports that were taken is pending.
	retryScheduled bool
	closed         bool
}

// Start begins to follow the engines, which must be open, and goes on until Close. It
// returns once each engine has been listed or has failed, or when ctx ends. In a conflict
// over a name, host or port, a static route wins, and then the earlier engine.
func Start(ctx context.Context, settings *config.Server, engines []*engine.Engine, options Options) *Catalog {
	c := &Catalog{options: options, background: syncx.NewGroup(ctx), plan: &plan{}}
	for rank, e := range engines {
		src := &source{Engine: e, rank: rank, settings: settings, err: errConnecting}
		if options.Node != nil && e.ClusterKey != nil {
			src.shared = options.Node.ShareEngine(e.ClusterKey)
		}
		c.sources = append(c.sources, src)
	}
	c.update(func() { c.static = reuseRoutes(nil, settings.Routes) })
	c.followRoles()

	attempted := make(chan struct{}, len(engines))
	for _, src := range c.sources {
		c.background.Go(func() { c.follow(c.background.Context(), src, sync.OnceFunc(func() { attempted <- struct{}{} })) })
	}
	for range engines {
		select {
		case <-attempted:
		case <-ctx.Done():
		}
	}
	return c
}

// Configure applies reloaded settings: it gives the engines the services of the server file, which may stop some,
// reads every container's service settings again, and replaces the static routes. The routes change in one step.
func (c *Catalog) Configure(settings *config.Server) {
	applied := make(chan struct{})
	defer close(applied)
	c.update(func() {
		for _, src := range c.sources {
			src.configureLocked(settings, applied)
		}
		c.static = reuseRoutes(c.static, settings.Routes)
	})
}

// Close stops following the engines. Services and routes stay as they are.
func (c *Catalog) Close() {
	c.background.Close()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
}

// update calls change with the catalog's lock held, and then makes and applies a new plan unless the catalog is closed.
func (c *Catalog) update(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change()
	if !c.closed {
		c.replanLocked()
	}
}
