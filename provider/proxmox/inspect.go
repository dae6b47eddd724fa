package proxmox

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"dormouse/provider"
)

// resource is a guest in the cluster's list. Node is up to date. The other fields
// are as the node last reported them, which it does every ten seconds.
type resource struct {
	VMID       int
	Type, Node string
	// Status is "unknown" once the node has been silent for five minutes.
	Status string
	Uptime int64
	// CPU is the fraction of MaxCPU CPUs that was in use.
	CPU, MaxCPU float64
}

// listResources fetches the cluster's list of LXC guests in one request, and returns it by VMID. It also updates
// each declared guest's node and CPU time, and notifies the running Watch calls of a guest that has moved.
func (p *Provider) listResources(ctx context.Context) (map[int]resource, error) {
	var all []resource
	if err := p.api.get(ctx, "/cluster/resources?type=vm", &all); err != nil {
		return nil, err
	}
	found := make(map[int]resource, len(all))
	for _, r := range all {
		if r.Type == "lxc" {
			found[r.VMID] = r
		}
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	for _, g := range p.guests {
		r := found[g.vmid]
		if g.node != "" && r.Node != "" && r.Node != g.node {
			p.notifyLocked(provider.StateChanged, g)
		}
		// A guest that drops out of the list keeps its node, which can say whether the guest is gone or forbidden.
		if r.Node != "" {
			g.node = r.Node
		}
		if !p.listedAt.IsZero() {
			g.cpu += time.Duration(r.CPU * r.MaxCPU * float64(now.Sub(p.listedAt)))
		}
	}
	p.listedAt = now
	return found, nil
}

// onNode calls request with the name of the guest's node. If the node is unknown or responds with a
// 5xx, it looks the node up, and calls request with the new name if the guest has moved. It returns
// [provider.ErrNotFound] if the cluster's list lacks the guest.
func (p *Provider) onNode(ctx context.Context, g *guest, request func(node string) error) error {
	var node string
	var err error
	p.withLock(func() { node = g.node })
	if node != "" {
		err = request(node)
		// Whether the old node lacks the guest, is down or has left the cluster, the response is a 5xx.
		if r, ok := errors.AsType[*apiError](err); !ok || r.status < http.StatusInternalServerError {
			return err
		}
	}
	found, listErr := p.listResources(ctx)
	switch now := found[g.vmid].Node; {
	case listErr != nil:
		return listErr
	case now == "":
		return fmt.Errorf("%w: Proxmox shows no LXC guest %d; check vmid, and that %s has VM.Audit on it", provider.ErrNotFound, g.vmid, p.api.TokenID)
	case now != node:
		return request(now)
	}
	return err
}

// path returns the API path of rest, such as "status/current", for the guest on a node.
func (g *guest) path(node, rest string) string {
	return fmt.Sprintf("/nodes/%s/lxc/%d/%s", url.PathEscape(node), g.vmid, rest)
}

// refreshStatus fetches the guest's status from its node, records it, and notifies the running Watch calls
// if it has changed. A guest that Proxmox lacks is recorded as not running, and the error is still returned.
func (p *Provider) refreshStatus(ctx context.Context, g *guest) (s status, err error) {
	if err := g.refreshing.Acquire(ctx); err != nil {
		return s, err
	}
	defer g.refreshing.Release()
	err = p.onNode(ctx, g, func(node string) error { return p.api.get(ctx, g.path(node, "status/current"), &s) })
	if err == nil || errors.Is(err, provider.ErrNotFound) {
		p.withLock(func() {
			if g.recordStatusLocked(s) {
				p.notifyLocked(provider.StateChanged, g)
			}
		})
	}
	return s, err
}

// Inspect implements [provider.Runtime]. A declared guest that Proxmox lacks is reported as
// stopped, so that its service stays listed and each start says what is wrong.
func (p *Provider) Inspect(ctx context.Context, id string) (provider.Container, error) {
	g, err := p.guest(id)
	if err != nil {
		return provider.Container{}, err
	}
	return p.inspect(ctx, g)
}

// inspect refreshes a guest's status and address, and describes it. With an error, it returns what was
// last known. That Proxmox lacks the guest is no error.
func (p *Provider) inspect(ctx context.Context, g *guest) (c provider.Container, err error) {
	s, err := p.refreshStatus(ctx, g)
	if err == nil && s.running() {
		err = p.refreshAddress(ctx, g)
	}
	p.withLock(func() { c = g.containerLocked() })
	if err != nil && !errors.Is(err, provider.ErrNotFound) {
		return c, fmt.Errorf("inspect guest %d: %w", g.vmid, err)
	}
	return c, nil
}

var _ provider.Meter = (*Provider)(nil)

// Usage implements [provider.Meter]. Proxmox reports only a rate of CPU use, so the CPU
// time is an estimate: the sum of that rate times the time between polls.
func (p *Provider) Usage(ctx context.Context, id string) (u provider.Usage, err error) {
	g, err := p.guest(id)
	if err != nil {
		return u, err
	}
	s, err := p.refreshStatus(ctx, g)
	var overdue bool
	p.withLock(func() { overdue = time.Since(p.listedAt) > p.api.PollInterval })
	if overdue && err == nil {
		_, err = p.listResources(ctx)
	}
	if err != nil {
		return u, fmt.Errorf("measure guest %d: %w", g.vmid, err)
	}
	p.withLock(func() { u = provider.Usage{CPU: g.cpu, Memory: s.Mem} })
	return u, nil
}
