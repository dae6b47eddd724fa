package tenant

import (
	"cmp"
	"context"
	"errors"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"dormouse/config"
	"dormouse/internal/filewatch"
	"dormouse/internal/store"
	"dormouse/provider"
	"dormouse/watcher"
)

// errLeaving turns a user away from a claim that is ending. What follows it, a
// new claim or none, is known once the tenant's turn is free.
var errLeaving = errors.New("the claim is ending")

// use is a way of using a claim.
type use int

const (
	traffic use = iota
	command
	fileAccess
)

// claim is a tenant's hold on a container, while that is a service of the watcher.
type claim struct {
	// clientHost is the host of the request that caused the claim, if one did.
	clientHost string

	key         store.Key
	pool        *pool
	container   *container
	service     *watcher.Service
	exposed     []config.Port
	healthcheck *provider.Healthcheck
	// visited is leave(traffic), made once so that no request allocates it.
	visited func()
	watch   func() *filewatch.Tree

	// starting is held by each command that is beginning, or wholly by a freeze.
	starting *semaphore.Weighted
	// freezes counts their beginnings and their ends, so it is odd during one.
	freezes atomic.Int64
	// wasStable is set once the app has run for stableAfter without failing.
	wasStable atomic.Bool
	// configuring keeps an older spec from overtaking a newer one.
	configuring sync.Mutex

	mu             sync.Mutex
	times, written store.Claim
	route          *config.Route
	// tenure ends when the users who are in have to go, and with owned at the latest.
	tenure, owned context.Context
	revoke        context.CancelCauseFunc
	files         *filewatch.Tree // nil without a file idle TTL
	users         [fileAccess + 1]int
	// closed is why nobody else is let in.
	closed error
	// emptied is closed when the last user of a closed claim leaves.
	emptied chan struct{}
	// filesGone is set once the state directory may be moved from under its users.
	filesGone bool
	health    health
}

// attach makes a claim's container a service. Nobody is let in until open.
func (m *Manager) attach(s *seat, c *container, now provider.Container, times store.Claim) *claim {
	cl := &claim{
		key: s.key, owned: cmp.Or(s.title.tenure, context.Background()), pool: c.pool, container: c, exposed: now.Exposed, healthcheck: now.Healthcheck,
		times: times, written: times, closed: errLeaving, starting: semaphore.NewWeighted(allExecs),
	}
	m.locked(func() { cl.clientHost = s.clientHost })
	cl.visited = func() { cl.leave(traffic, true) }
	cl.watch = func() *filewatch.Tree {
		return m.Files.Watch(m.State.Local.VolumeDir(c.ID, config.StateVolume), func() { c.pool.idleResets.Add(1) })
	}
	cl.service = m.Watcher.Add(c.factory, now, cl.spec())
	m.change(func() { c.service = cl.service })
	cl.service.Look() // for a hint that came before it could be passed on
	return cl
}

// spec describes the service by the workload as it is now.
func (c *claim) spec() watcher.Spec {
	w := c.pool.workload.Load()
	spec, _ := specFor(w, c.exposed)                        // without a route, its requests say why
	spec.Name, spec.StartedBy = c.key.String(), "its claim" // a warm container runs already
	spec.Signal = func(context.Context) func() time.Time { return func() time.Time { return c.lastWrite(true) } }
	spec.Probe = probeRequest(w.Route, c.key.Tenant, c.clientHost)
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case len(spec.Routes) == 0:
		c.route = nil
	case c.route == nil || !reflect.DeepEqual(c.route, spec.Routes[0]):
		c.route = spec.Routes[0]
	default:
		spec.Routes[0] = c.route // the watcher knows it by its pointer, and that it answers
	}
	return spec
}

// reconfigure applies a changed workload.
func (c *claim) reconfigure() {
	c.configuring.Lock()
	defer c.configuring.Unlock()
	c.service.Configure(c.spec())
	c.syncWatch()
}

// syncWatch follows the state directory for as long as the claim is open and has a TTL for it.
func (c *claim) syncWatch() {
	c.mu.Lock()
	defer c.mu.Unlock()
	wanted := c.closed == nil && c.pool.workload.Load().Pool.FileIdleTTL > 0
	if wanted && c.files == nil {
		c.files = c.watch()
	} else if !wanted && c.files != nil {
		c.files.Close()
		c.files = nil
	}
}

// lastWrite returns when the state directory was last written, as far as
// notifications have told or, with scan, for certain.
func (c *claim) lastWrite(scan bool) time.Time {
	c.mu.Lock()
	files := c.files
	c.mu.Unlock()
	switch {
	case files == nil:
		return time.Time{}
	case scan:
		return files.Scan()
	}
	return files.Last()
}

func (c *claim) open() {
	c.mu.Lock()
	c.closed = nil
	if c.tenure == nil || c.tenure.Err() != nil {
		c.tenure, c.revoke = context.WithCancelCause(c.owned)
	}
	c.mu.Unlock()
	c.syncWatch()
}

// enter admits a user, within the limits, who has to leave again.
func (c *claim) enter(u use) (route *config.Route, tenure context.Context, err error) {
	limits := &c.pool.workload.Load().Limits
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.checkLimits(limits); err != nil {
		return nil, nil, err
	}
	if c.tenure.Err() != nil { // the node has lapsed
		return nil, nil, errLeaving
	}
	if u == command && c.users[command] >= cmp.Or(limits.MaxExecs, config.MaxExecs) {
		return nil, nil, ErrTooManyExecs
	}
	c.users[u]++
	return c.route, c.tenure, nil
}

// leave ends a use. Only one that succeeded is activity.
func (c *claim) leave(u use, succeeded bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.users[u]--; succeeded {
		if c.times.Used = time.Now(); u != traffic || c.pool.workload.Load().Limits.CountTraffic {
			c.times.Active = c.times.Used
		}
	}
	if c.emptied != nil && !c.inUse() {
		close(c.emptied)
		c.emptied = nil
	}
}

func (c *claim) inUse() bool { return c.users != [len(c.users)]int{} }

// close lets nobody else in, and gives those who are in up to patience to finish.
func (c *claim) close(ctx context.Context, patience time.Duration) {
	emptied := make(chan struct{})
	c.mu.Lock()
	if c.closed == nil {
		c.closed = errLeaving
	}
	if c.emptied = emptied; !c.inUse() {
		patience = 0
	}
	c.mu.Unlock()
	select {
	case <-emptied:
	case <-time.After(patience):
	case <-ctx.Done():
	}
}

// cutOff closes the claim, and ends the uses under way with the given cause.
func (c *claim) cutOff(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed == nil {
		c.closed = errLeaving
	}
	if c.revoke != nil {
		c.revoke(cause)
	}
}

// recallFiles gives those who use the files of a claim that is cut off the time to stop.
func (c *claim) recallFiles(ctx context.Context) {
	c.mu.Lock()
	lent := c.users[fileAccess] > 0
	c.mu.Unlock()
	if lent {
		c.close(ctx, releasePatience)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.filesGone = true
}

// detach ends the claim in memory.
func (c *claim) detach(cause error) {
	c.cutOff(cause)
	c.syncWatch()
	c.service.Remove()
}
