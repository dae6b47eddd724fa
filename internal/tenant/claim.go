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
	"dormouse/internal/tenant/pool"
	"dormouse/provider"
	"dormouse/watcher"
)

// sleepRetryDelay spaces out the attempts to put a service to sleep whose leases are still being returned.
const sleepRetryDelay = 20 * time.Millisecond

// errClaimEnding refuses a use of a claim that is ending. Whether a new claim
// follows is known once the tenant's lock is free.
var errClaimEnding = errors.New("the claim is ending")

// use is a way of using a claim.
type use int

const (
	traffic use = iota
	command
	fileAccess
)

// claim is a tenant's use of one container, for as long as that is a service of the watcher.
type claim struct {
	env       *env
	key       store.Key
	container *pool.Container
	service   *watcher.Service
	// clientHost is the host of the request that caused the claim, if a request did.
	clientHost  string
	exposed     []config.Port
	healthcheck *provider.Healthcheck
	// endRequest is endUse(traffic, true), made once so that no request allocates it.
	endRequest func()

	// execStarts is held with a weight of one by each command that is beginning, or wholly by a freeze.
	execStarts *semaphore.Weighted
	// freezes counts the beginnings and the ends of freezes, so it is odd during a freeze.
	freezes atomic.Int64
	// wasStable is set once the app has run for [pool.StableAfter] without failing.
	wasStable atomic.Bool
	// configuring keeps an older spec from overtaking a newer one.
	configuring sync.Mutex

	// written are the times that the database has. Once the claim is active, only [Manager.flushTimes] uses them.
	written store.ClaimTimes

	mu    sync.Mutex
	times store.ClaimTimes
	route *config.Route
	// useCtx ends when the uses under way have to stop, and at the latest with ownerCtx,
	// which ends when this node no longer owns the tenant.
	useCtx, ownerCtx context.Context
	cancelUses       context.CancelCauseFunc
	files            *filewatch.Tree // nil without a file idle TTL
	// uses counts the uses under way, by their kind.
	uses [fileAccess + 1]int
	// closed is the error that refuses new uses. It is nil while the claim is open.
	closed error
	// lastUseEnded, if set, is closed when no use is under way any more.
	lastUseEnded chan struct{}
	// filesGone is set once the state directory may be moved from under its users.
	filesGone bool
	health    health
}

// attachClaim adds a container to the watcher as the service of the slot's tenant.
// It returns the claim on the container, which refuses all uses until it is opened.
func (s *slot) attachClaim(container *pool.Container, inspected provider.Container, times store.ClaimTimes) *claim {
	current, _ := s.slots.get(s.key)
	c := &claim{
		env: s.env, key: s.key, container: container, clientHost: current.clientHost, exposed: inspected.Exposed, healthcheck: inspected.Healthcheck,
		ownerCtx: cmp.Or(s.ownership.ctx, context.Background()), times: times, written: times, closed: errClaimEnding,
		execStarts: semaphore.NewWeighted(allExecs),
	}
	c.endRequest = func() { c.endUse(traffic, true) }
	c.service = s.Watcher.Add(container.Factory, inspected, c.spec())
	container.SetService(c.service)
	c.service.Look() // for an engine's event that came before it could be passed on
	return c
}

func (c *claim) workload() *config.Workload { return c.container.Pool.Workload() }

// spec returns the settings of the claim's service under the present workload, and stores their route in the
// claim. That route is nil if the workload has none, or no exposed port fits it.
func (c *claim) spec() watcher.Spec {
	w := c.workload()
	spec, _ := pool.Spec(w, c.exposed) // if there is no route, each request says why
	spec.Name = c.key.String()
	spec.StartedBy = "its claim" // a warm container is already running
	spec.Signal = func(context.Context) func() time.Time { return func() time.Time { return c.lastWrite(true) } }
	spec.Probe = pool.ProbeRequest(w.Route, c.key.Tenant, c.clientHost)
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case len(spec.Routes) == 0:
		c.route = nil
	case c.route == nil || !reflect.DeepEqual(c.route, spec.Routes[0]):
		c.route = spec.Routes[0]
	default:
		spec.Routes[0] = c.route // the watcher knows a route by its pointer, and knows that this one responds
	}
	return spec
}

// reconfigure applies the present workload to the claim's service and to its file watch.
func (c *claim) reconfigure() {
	c.configuring.Lock()
	defer c.configuring.Unlock()
	c.service.Configure(c.spec())
	c.updateFileWatch()
}

// updateFileWatch starts or stops watching the state directory, which is watched while the claim is open and has a file idle TTL.
func (c *claim) updateFileWatch() {
	c.mu.Lock()
	defer c.mu.Unlock()
	wanted := c.closed == nil && c.workload().Pool.FileIdleTTL > 0
	if wanted && c.files == nil {
		dir := c.env.State.Local.VolumeDir(c.container.ID, config.StateVolume)
		c.files = c.env.Files.Watch(dir, func() { c.container.Pool.IdleResets.Add(1) })
	} else if !wanted && c.files != nil {
		c.files.Close()
		c.files = nil
	}
}

// lastWrite returns when the state directory was last written, or zero if it is not watched.
// With scan it reads the directory to be certain, and otherwise it relies on notifications.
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

// open makes the claim accept uses, and starts its file watch if the workload has a file idle TTL.
func (c *claim) open() {
	c.mu.Lock()
	c.closed = nil
	if c.useCtx == nil || c.useCtx.Err() != nil {
		c.useCtx, c.cancelUses = context.WithCancelCause(c.ownerCtx)
	}
	c.mu.Unlock()
	c.updateFileWatch()
}

// reopen opens a claim again whose end could not be written to the database, unless it has expired. It returns writeErr.
func (c *claim) reopen(writeErr error) error {
	if c.closeIfExpired() == nil {
		c.open()
	}
	return writeErr
}

// setOwnerCtx ties the claim's later uses to ownerCtx, which ends when this node loses the tenant again. A claim
// whose uses a lapse has stopped then accepts them again, unless it is closed.
func (c *claim) setOwnerCtx(ownerCtx context.Context) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ownerCtx = ownerCtx
	if c.closed == nil {
		c.useCtx, c.cancelUses = context.WithCancelCause(ownerCtx)
	}
}

// beginUse counts a new use, unless the claim is closed, this node has lapsed, or max_execs commands are
// running. It closes a claim that has expired. It returns the claim's route, and a context that ends when the
// use has to stop. After a success the caller must call endUse.
func (c *claim) beginUse(u use) (route *config.Route, useCtx context.Context, err error) {
	limits := &c.workload().Limits
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.enforceLimitsLocked(limits); err != nil {
		return nil, nil, err
	}
	if c.useCtx.Err() != nil { // this node's ownership has lapsed
		return nil, nil, errClaimEnding
	}
	if u == command && c.uses[command] >= cmp.Or(limits.MaxExecs, config.MaxExecs) {
		return nil, nil, ErrTooManyExecs
	}
	c.uses[u]++
	return c.route, c.useCtx, nil
}

// endUse ends a use. Only a use that succeeded restarts the claim's idle clocks, and traffic restarts that of
// max_idle only if the workload counts traffic.
func (c *claim) endUse(u use, succeeded bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.uses[u]--
	if succeeded {
		c.times.Used = time.Now()
		if u != traffic || c.workload().Limits.CountTraffic {
			c.times.Active = c.times.Used
		}
	}
	if c.lastUseEnded != nil && !c.inUseLocked() {
		close(c.lastUseEnded)
		c.lastUseEnded = nil
	}
}

func (c *claim) inUseLocked() bool { return c.uses != [len(c.uses)]int{} }

// closeLocked makes the claim refuse new uses. A claim that is already closed keeps its reason.
func (c *claim) closeLocked() {
	if c.closed == nil {
		c.closed = errClaimEnding
	}
}

// closeAndWait refuses new uses, and waits up to releaseTimeout for the uses under way to end.
func (c *claim) closeAndWait() {
	ended := make(chan struct{})
	c.mu.Lock()
	c.closeLocked()
	c.lastUseEnded = ended
	inUse := c.inUseLocked()
	c.mu.Unlock()
	if inUse {
		select {
		case <-ended:
		case <-time.After(releaseTimeout):
		case <-c.env.ctx.Done():
		}
	}
}

// cutOff refuses new uses, and cancels the context of the uses under way with cause.
func (c *claim) cutOff(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closeLocked()
	if c.cancelUses != nil {
		c.cancelUses(cause)
	}
}

// putToSleep puts the service of a claim that has been cut off to sleep. It retries
// for up to releaseTimeout while the claim's users have yet to return their leases.
func (c *claim) putToSleep() error {
	for giveUp := time.Now().Add(releaseTimeout); ; time.Sleep(sleepRetryDelay) {
		if err := c.service.Sleep(c.env.ctx); !errors.Is(err, watcher.ErrBusy) || time.Now().After(giveUp) {
			return err
		}
	}
}

// awaitFileUsers waits up to releaseTimeout if the files of a claim that has been cut off are
// in use. It then marks the files as gone, so that an access which ends later fails.
func (c *claim) awaitFileUsers() {
	c.mu.Lock()
	inUse := c.uses[fileAccess] > 0
	c.mu.Unlock()
	if inUse {
		c.closeAndWait()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.filesGone = true
}

// detach cuts the claim's users off with cause, stops its file watch, and removes its service from the watcher. The container is left as it is.
func (c *claim) detach(cause error) {
	c.cutOff(cause)
	c.updateFileWatch()
	c.service.Remove()
}
