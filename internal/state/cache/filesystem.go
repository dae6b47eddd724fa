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
	// commit brings space up to date, where it trails writes and deletions.
	commit()
}

// dataDir is the real filesystem.
type dataDir string

func (d dataDir) space() (total, free int64, err error) { return disk.Space(string(d)) }
func (d dataDir) sharesExtents() bool                   { return disk.SharesExtents(string(d)) }
func (d dataDir) commit()                               { disk.Commit(string(d)) }

func (dataDir) measure(ctx context.Context, meter *disk.Meter, dir string) (disk.Size, error) {
	return meter.Measure(ctx, dir)
}
