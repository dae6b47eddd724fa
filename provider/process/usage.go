package process

import (
	"context"
	"fmt"

	"dormouse/provider"
)

var _ provider.Meter = (*Provider)(nil)

// Usage implements [provider.Meter]. It sums over the whole process group.
func (p *Provider) Usage(ctx context.Context, id string) (provider.Usage, error) {
	c, err := p.Inspect(ctx, id)
	if err != nil || c.PID == 0 { // 0 is the group of the kernel's own threads
		return provider.Usage{}, err
	}
	usage, err := groupUsage(ctx, c.PID)
	if err != nil {
		return usage, fmt.Errorf("measure process %s: %w", id, err)
	}
	return usage, nil
}
