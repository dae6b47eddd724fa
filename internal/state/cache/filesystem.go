package cache

import (
	"context"

	"dormouse/internal/state/disk"
)

// filesystem is all that the policy asks of the disk.
type filesystem interface {
	space() (total, free int64, err error)
	measure(ctx context.Context, meter *disk.Meter, dir string) (disk.Size, error)
	sharesExtents() bool
	// reclaim hastens the return of deleted files' room.
	reclaim()
}

// dataDir is the real filesystem.
type dataDir string

func (d dataDir) space() (total, free int64, err error) { return disk.Space(string(d)) }
func (d dataDir) sharesExtents() bool                   { return disk.SharesExtents(string(d)) }
func (d dataDir) reclaim()                              { disk.Reclaim(string(d)) }

func (dataDir) measure(ctx context.Context, meter *disk.Meter, dir string) (disk.Size, error) {
	return meter.Measure(ctx, dir)
}
