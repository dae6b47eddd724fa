package docker

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"time"

	"github.com/docker/docker/api/types/container"

	"dormouse/provider"
	"dormouse/provider/internal/dockerapi"
)

// maxStats bounds one reading, which is a few kilobytes.
const maxStats = 1 << 20

var _ provider.Meter = (*Provider)(nil)

// Usage implements [provider.Meter]. Engines before API 1.41 ignore the request
// for a single sample, and take about two seconds over a pair.
func (p *Provider) Usage(ctx context.Context, id string) (provider.Usage, error) {
	res, err := p.api().ContainerStatsOneShot(ctx, id)
	if err != nil {
		return provider.Usage{}, dockerapi.Classify(err)
	}
	defer res.Body.Close()
	var stats struct {
		CPU    container.CPUStats    `json:"cpu_stats"`
		Memory container.MemoryStats `json:"memory_stats"`
	}
	if err := json.NewDecoder(io.LimitReader(res.Body, maxStats)).Decode(&stats); err != nil {
		return provider.Usage{}, fmt.Errorf("read the statistics of container %s: %w", id, dockerapi.Classify(err))
	}
	// Only cgroup v1 has the totals, and there the other two counters leave out nested groups.
	counters := stats.Memory.Stats
	cache := max(counters["active_file"]+counters["inactive_file"], counters["total_active_file"]+counters["total_inactive_file"])
	// The kernel's counters are not read at one instant, so the cache can exceed the whole.
	memory := stats.Memory.Usage - min(cache, stats.Memory.Usage)
	return provider.Usage{CPU: time.Duration(stats.CPU.CPUUsage.TotalUsage), Memory: int64(memory)}, nil //nolint:gosec // both fit
}
