package docker

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"time"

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
		CPU struct {
			Usage struct {
				Total time.Duration `json:"total_usage"`
			} `json:"cpu_usage"`
		} `json:"cpu_stats"`
		Memory struct {
			Usage int64
			Stats struct {
				Active   int64 `json:"active_file"`
				Inactive int64 `json:"inactive_file"`
				// Only cgroup v1 has totals, and there the others leave out nested groups.
				TotalActive   int64 `json:"total_active_file"`
				TotalInactive int64 `json:"total_inactive_file"`
			}
		} `json:"memory_stats"`
	}
	if err := json.NewDecoder(io.LimitReader(res.Body, maxStats)).Decode(&stats); err != nil {
		return provider.Usage{}, fmt.Errorf("read the statistics of container %s: %w", id, dockerapi.Classify(err))
	}
	files := stats.Memory.Stats
	cache := max(files.Active+files.Inactive, files.TotalActive+files.TotalInactive)
	// The kernel's counters are not read at one instant, so the cache can exceed the whole.
	return provider.Usage{CPU: stats.CPU.Usage.Total, Memory: max(0, stats.Memory.Usage-cache)}, nil
}
