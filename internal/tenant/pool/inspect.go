package pool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"dormouse/config"
	"dormouse/provider"
	"dormouse/watcher"
)

// Inspect returns the engine's description of the container, and the watcher's settings for it under the
// workload. It also fails if none of the container's ports fits the workload's route.
func (c *Container) Inspect(ctx context.Context, w *config.Workload) (provider.Container, watcher.Spec, error) {
	ctx, cancel := context.WithTimeout(ctx, engineTimeout)
	defer cancel()
	inspected, err := c.Factory.Inspect(ctx, c.EngineID)
	if err != nil {
		return inspected, watcher.Spec{}, fmt.Errorf("inspect %s: %w", c.ID, err)
	}
	spec, err := Spec(w, inspected.Exposed)
	return inspected, spec, err
}

// HandleEngineEvent has the container that an event is about inspected, or
// every container if the event is a new connection to the engine. It does not block.
func (s *Set) HandleEngineEvent(event provider.Event) {
	s.mu.Lock()
	defer s.mu.Unlock()
	inspectSoon := func(c *Container) {
		if c.service != nil {
			c.service.Look()
		}
		// A service follows its container's state, but not its removal.
		if c.service == nil || event.Kind != provider.StateChanged {
			c.needsInspection = true
			s.RequestSweep()
		}
	}
	if event.Kind == provider.Connected {
		for _, c := range s.byEngineID {
			inspectSoon(c)
		}
	} else if c := s.byEngineID[event.ID]; c != nil {
		inspectSoon(c)
	}
}

// checkIfLost inspects the container, marks it as lost if the engine no longer has it, and clears its busy flag.
// If it was warm before the inspection, and still is, it is also lost when somebody has started it or it has
// stopped, which counts as a death in its pool.
func (c *Container) checkIfLost(wasWarm bool) {
	ctx, cancel := context.WithTimeout(c.set.ctx, engineTimeout)
	defer cancel()
	inspected, err := c.Factory.Inspect(ctx, c.EngineID)
	c.set.change(func() {
		c.busy = false
		atItsDepth := (inspected.State == provider.Stopped) == (c.Depth == config.Created)
		switch {
		case errors.Is(err, provider.ErrNotFound):
			c.markLostLocked()
		case err == nil && wasWarm && c.state == Warm && !atItsDepth:
			c.Pool.recordDeathLocked(c, inspected)
			c.markLostLocked()
		}
	})
}

// MarkLost records that service has found the container gone. It does nothing if
// that is no longer the container's service, because then the claim has ended.
func (c *Container) MarkLost(service *watcher.Service) {
	c.set.change(func() {
		if c.service == service {
			c.markLostLocked()
		}
	})
}

// markLostLocked records that the container is gone or unusable: a warm one becomes retiring, and a claimed or reserved one lost.
func (c *Container) markLostLocked() {
	switch c.state {
	case Warm:
		c.state = Retiring
	case Claimed:
		c.state = ClaimedLost
	case Reserved, ReservedEvicted:
		c.state = ReservedLost
	default:
	}
}

// recordDeathLocked counts a warm container that has died, and backs off from creating more if its replacements
// die too. It ignores one that is outdated or was created before the last death, since an engine's restart stops
// all containers at once. One that has lasted for [StableAfter] begins the count anew.
func (p *Pool) recordDeathLocked(c *Container, inspected provider.Container) {
	if c.outdatedLocked() || c.created.Before(p.lastDeath) {
		return
	}
	if time.Since(c.created) >= StableAfter {
		p.deaths = 0
	}
	if p.deaths > 0 {
		p.creation.failures = p.deaths - 1 // creating this container has reset the count
		p.creation.Record(fmt.Errorf("a warm container was found %s, with exit code %d", inspected.State, inspected.ExitCode))
	}
	p.deaths++
	p.lastDeath = time.Now()
}

// ResetDeaths forgets the warm containers that have died, after a claim has shown that the image works.
func (p *Pool) ResetDeaths() { p.set.change(func() { p.deaths = 0 }) }

// Spec returns the watcher's settings for a container of the workload that exposes
// these ports. If no port fits the workload's route, it returns settings without a route, and the reason.
func Spec(w *config.Workload, exposed []config.Port) (watcher.Spec, error) {
	spec := watcher.Spec{Sleep: w.Sleep}
	if w.Route == nil {
		return spec, nil
	}
	route, err := w.Route.BackendFor(exposed)
	if err == nil {
		spec.Routes = []*config.Route{route}
	}
	return spec, err
}

// ProbeRequest returns the host and header that a tenant's requests have, for readiness probes to send too, or nil
// without a route. tenant is empty for a warm container. clientHost is used if the route accepts any host.
func ProbeRequest(route *config.TenantRoute, tenant, clientHost string) *watcher.ProbeRequest {
	if route == nil {
		return nil
	}
	request := &watcher.ProbeRequest{Host: clientHost}
	if route.Host != "" {
		request.Host = strings.Replace(route.Host, "{tenant}", cmp.Or(tenant, "*"), 1)
	}
	if route.Header != "" && tenant != "" {
		request.Header = http.Header{route.Header: {tenant}}
	}
	return request
}
