package cache

import (
	"fmt"

	"github.com/dustin/go-humanize"

	"dormouse/config"
)

const (
	// defaultReserve applies unless a tenth of the filesystem is more.
	defaultReserve = 10 << 30
	// leastReserve is as far as the default is lowered, unless a tenth of the filesystem is less.
	leastReserve = 64 << 20
	// scratchMargin is what a short-lived copy leaves free, unless a twentieth of the filesystem is less.
	scratchMargin = 256 << 20
)

// gauge is one reading of the disk and the ledger, with the limits that follow from it.
type gauge struct {
	total, free, usage int64
	// incoming is about to be written, and counts as if it had been.
	incoming int64

	reserve int64
	lowered bool
	// limit is the effective maximum. high and low are the watermarks in bytes.
	limit, high, low int64
}

func newGauge(capacity config.Capacity, total, free, usage int64) gauge {
	g := gauge{total: total, free: free, usage: usage, reserve: capacity.ReserveBytes}
	if !capacity.ReserveSet {
		g.reserve = max(defaultReserve, total/10)
		// What an empty cache would leave free does not shrink as the cache fills, so neither does the reserve.
		if half := min(free+usage, total) / 2; g.reserve > half {
			g.reserve, g.lowered = min(max(half, leastReserve), total/10), true
		}
	}
	g.limit = max(total-g.reserve, 0)
	if capacity.MaxBytes > 0 {
		g.limit = min(g.limit, capacity.MaxBytes)
	}
	g.high, g.low = int64(float64(g.limit)*capacity.HighWatermark), int64(float64(g.limit)*capacity.LowWatermark)
	return g
}

// over is by how much usage is above a watermark.
func (g gauge) over(mark int64) int64 { return g.usage + g.incoming - mark }

// deficit is by how much free space is under the reserve.
func (g gauge) deficit() int64 { return g.reserve - (g.free - g.incoming) }

// shortfall is what has to go before there is no pressure.
func (g gauge) shortfall() int64 { return max(g.over(g.high), g.deficit(), 0) }

// relieved reports whether an eviction has gone far enough.
func (g gauge) relieved() bool { return g.over(g.low) <= 0 && g.deficit() <= 0 }

// pressure is the reason to begin evicting, or "".
func (g gauge) pressure() Reason {
	switch {
	case g.over(g.high) > 0:
		return AboveHighWatermark
	case g.deficit() > 0:
		return BelowReserve
	}
	return ""
}

// read takes a reading, in which nothing is incoming.
func (c *Cache) read() (gauge, error) {
	total, free, err := c.fs.space()
	c.mu.Lock()
	g := newGauge(c.capacity, total, free, c.usage)
	if err != nil {
		c.mu.Unlock()
		return gauge{usage: g.usage}, fmt.Errorf("measure free space: %w", err)
	}
	news := g.lowered && !c.toldLowered
	c.toldLowered = c.toldLowered || news
	c.mu.Unlock()
	if news {
		c.log.Warn("the disk is too small or too full for the cache's default reserve, so it is lowered; set cache.capacity.reserveBytes to choose one",
			"reserve", size(g.reserve), "filesystem", size(total), "free", size(free))
	}
	return g, nil
}

// readFor takes a reading to decide by. Free space may trail what the copies have
// gained and lost, so it is brought up to date if that could change the decision.
func (c *Cache) readFor(incoming int64) (gauge, error) {
	g, err := c.read()
	g.incoming = incoming
	c.mu.Lock()
	inDoubt := -c.grown < g.deficit() && c.grown+c.shrunk > 0
	c.mu.Unlock()
	if err == nil && inDoubt {
		c.commit()
		g, err = c.read()
		g.incoming = incoming
	}
	return g, err
}

func (c *Cache) commit() {
	c.mu.Lock()
	c.grown, c.shrunk = 0, 0
	c.mu.Unlock()
	c.fs.commit()
}

// FitsTemporarily reports whether a short-lived copy of that size fits on the filesystem
// without coming near to filling it. It may dip into the reserve.
func (c *Cache) FitsTemporarily(bytes int64) bool {
	total, free, err := c.fs.space()
	c.mu.Lock()
	defer c.mu.Unlock()
	return err == nil && bytes <= free-c.promised-min(scratchMargin, total/20)
}

func size(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }
