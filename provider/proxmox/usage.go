package proxmox

import (
	"context"
	"fmt"
	"time"

	"dormouse/provider"
)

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
	p.withLock(func() { overdue = time.Since(p.listedAt) > p.pollInterval })
	if overdue && err == nil {
		_, err = p.listResources(ctx)
	}
	if err != nil {
		return u, fmt.Errorf("measure guest %d: %w", g.vmid, err)
	}
	p.withLock(func() { u = provider.Usage{CPU: g.cpu, Memory: s.Mem} })
	return u, nil
}
