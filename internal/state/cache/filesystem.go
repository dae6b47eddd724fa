package cache

import (
	"context"

	"dormouse/internal/state/disk"
)

// filesystem is all that the cache needs from the disk. Tests replace it.
type filesystem interface {
	space() (total, free int64, err error)
	measure(ctx context.Context, meter *disk.Meter, dir string) (disk.Size, error)
	sharesExtents() bool
	// syncFreeSpace brings the result of space up to date, on a filesystem where it lags behind writes and
	// deletions.
	syncFreeSpace()
}

// dataDir is the real filesystem.
type dataDir string

func (d dataDir) space() (total, free int64, err error) { return disk.Space(string(d)) }
func (d dataDir) sharesExtents() bool                   { return disk.SharesExtents(string(d)) }
func (d dataDir) syncFreeSpace()                        { disk.SyncFreeSpace(string(d)) }

func (dataDir) measure(ctx context.Context, meter *disk.Meter, dir string) (disk.Size, error) {
	return meter.Measure(ctx, dir)
}
