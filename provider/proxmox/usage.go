package proxmox

import (
	"context"
	"fmt"
	"time"

	"dormouse/provider"
)

var _ provider.Meter = (*Provider)(nil)

// Usage implements [provider.Meter]. Proxmox tells only a rate of processor
// use, so CPU is the sum of that over the time between polls.
func (p *Provider) Usage(ctx context.Context, id string) (u provider.Usage, err error) {
	g, err := p.guest(id)
	if err != nil {
		return u, err
	}
	s, err := p.ask(ctx, g)
	var overdue bool
	if p.locked(func() { overdue = time.Since(p.surveyed) > p.pollInterval }); overdue && err == nil {
		_, err = p.survey(ctx)
	}
	if err != nil {
		return u, fmt.Errorf("measure guest %d: %w", g.vmid, err)
	}
	p.locked(func() { u = provider.Usage{CPU: g.cpu, Memory: s.Mem} })
	return u, nil
}
