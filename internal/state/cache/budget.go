package cache

import (
	"fmt"

	"github.com/dustin/go-humanize"

	"dormouse/config"
)

const (
	// defaultReserve is the free space to keep, unless a tenth of the filesystem is more.
	defaultReserve = 10 << 30
	// minReserve is the least to which the default reserve is lowered, unless a tenth of the filesystem is less.
	minReserve = 64 << 20
	// temporaryCopyMargin is the free space that a temporary copy must leave, unless a twentieth of the
	// filesystem is less.
	temporaryCopyMargin = 256 << 20
)

// diskReading is the disk's space and the cache's usage at one moment, with the limits that follow from them.
type diskReading struct {
	total, free, usage int64
	// incoming is about to be written, and counts as if it had been.
	incoming int64

	// reserve is the free space to keep. lowered is set if it is less than the default.
	reserve int64
	lowered bool
	// limit is the effective maximum. high and low are the watermarks in bytes.
	limit, high, low int64
}

// newDiskReading computes the reserve, the limit and the watermarks for a filesystem with this space and
// cache usage.
func newDiskReading(capacity config.Capacity, total, free, usage int64) diskReading {
	d := diskReading{total: total, free: free, usage: usage, reserve: capacity.ReserveBytes}
	if !capacity.ReserveSet {
		d.reserve = max(defaultReserve, total/10)
		// What an empty cache would leave free does not shrink as the cache fills, so neither does the reserve.
		if half := min(free+usage, total) / 2; d.reserve > half {
			d.reserve, d.lowered = min(max(half, minReserve), total/10), true
		}
	}
	d.limit = max(total-d.reserve, 0)
	if capacity.MaxBytes > 0 {
		d.limit = min(d.limit, capacity.MaxBytes)
	}
	d.high, d.low = int64(float64(d.limit)*capacity.HighWatermark), int64(float64(d.limit)*capacity.LowWatermark)
	return d
}

// bytesAbove returns by how much usage, with the incoming bytes, exceeds a watermark. It is negative below
// the watermark.
func (d diskReading) bytesAbove(mark int64) int64 { return d.usage + d.incoming - mark }

// reserveDeficit returns by how much free space, less the incoming bytes, is under the reserve. It is
// negative above the reserve.
func (d diskReading) reserveDeficit() int64 { return d.reserve - (d.free - d.incoming) }

// shortfall returns how many bytes must be freed to get under the high watermark and restore the reserve.
func (d diskReading) shortfall() int64 { return max(d.bytesAbove(d.high), d.reserveDeficit(), 0) }

// relieved reports whether eviction can stop: usage is at or under the low watermark, and the reserve is free.
func (d diskReading) relieved() bool { return d.bytesAbove(d.low) <= 0 && d.reserveDeficit() <= 0 }

// pressure returns the limit that is exceeded, which is the reason to begin evicting, or "" if there is none.
func (d diskReading) pressure() Reason {
	switch {
	case d.bytesAbove(d.high) > 0:
		return AboveHighWatermark
	case d.reserveDeficit() > 0:
		return BelowReserve
	}
	return ""
}

// readDisk returns the present free space, usage and limits, with that many bytes incoming. It logs a
// warning the first time that the reserve is lowered.
func (c *Cache) readDisk(incoming int64) (diskReading, error) {
	total, free, err := c.fs.space()
	c.mu.Lock()
	d := newDiskReading(c.capacity, total, free, c.usage)
	c.mu.Unlock()
	if err != nil {
		return diskReading{usage: d.usage, incoming: incoming}, fmt.Errorf("measure free space: %w", err)
	}
	d.incoming = incoming
	if d.lowered && !c.loggedLowered.Swap(true) {
		c.log.Warn("the disk is too small or too full for the cache's default reserve, so it is lowered; set cache.capacity.reserveBytes to choose one",
			"reserve", formatBytes(d.reserve), "filesystem", formatBytes(total), "free", formatBytes(free))
	}
	return d, nil
}

// readDiskForDecision is readDisk for deciding whether to evict. Free space may lag behind the copies' growth and
// deletion, so if they have changed and it could be under the reserve, it calls syncFreeSpace and reads again.
func (c *Cache) readDiskForDecision(incoming int64) (diskReading, error) {
	d, err := c.readDisk(incoming)
	c.mu.Lock()
	inDoubt := -c.grown < d.reserveDeficit() && c.grown+c.shrunk > 0
	c.mu.Unlock()
	if err == nil && inDoubt {
		c.syncFreeSpace()
		return c.readDisk(incoming)
	}
	return d, err
}

// syncFreeSpace makes the filesystem's free space reflect recent writes and deletions, and resets grown and shrunk.
func (c *Cache) syncFreeSpace() {
	c.mu.Lock()
	c.grown, c.shrunk = 0, 0
	c.mu.Unlock()
	c.fs.syncFreeSpace()
}

// FitsTemporarily reports whether that many bytes fit on the filesystem beside the admitted restores, with temporaryCopyMargin to
// spare. They may use the reserve, and are not set apart. It is false if the free space cannot be read.
func (c *Cache) FitsTemporarily(bytes int64) bool {
	total, free, err := c.fs.space()
	c.mu.Lock()
	defer c.mu.Unlock()
	return err == nil && bytes <= free-c.admitted-min(temporaryCopyMargin, total/20)
}

func formatBytes(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }
