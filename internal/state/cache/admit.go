package cache

import (
	"context"
	"sync"

	"dormouse/internal/store"
)

// maxAdmission keeps sums from overflowing, whatever size a snapshot claims to have.
const maxAdmission = 1 << 60

// Admit makes room for a tenant without a local copy, evicting other copies if needed. bytes is the size
// of its snapshot, or 0 for a new tenant. No other admission can use that room until the caller calls
// done, which it does after Changed. Admit also measures the changed copies and publishes a check event.
// The error is an *Error, unless ctx has ended.
func (c *Cache) Admit(ctx context.Context, key store.Key, bytes int64) (done func(), err error) {
	bytes = min(max(bytes, 0), maxAdmission)
	measureErr := c.measureChanged(ctx, foreground)
	d, err := c.readDiskForDecision(c.addAdmitted(0) + bytes)
	if err == nil {
		err = measureErr
	}
	if err != nil {
		c.publishCheck(BeforeRestore, d, err)
		return nil, c.unavailableError(ctx, err, bytes, PrepareStep)
	}
	d, fits := c.admitIfFits(d, bytes)
	c.publishCheck(BeforeRestore, d, nil)
	if !fits {
		if err := c.makeRoom(ctx, key, bytes); err != nil {
			return nil, err
		}
	}
	return sync.OnceFunc(func() { c.addAdmitted(-bytes) }), nil
}

// addAdmitted adds bytes, which may be zero or negative, to the room set apart for restores, and returns
// the new total.
func (c *Cache) addAdmitted(bytes int64) int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.admitted += bytes
	return c.admitted
}

// admitIfFits atomically sets bytes apart for a restore if that keeps the cache within its budget. It
// returns d with the present usage, and with all admitted bytes and these as incoming.
func (c *Cache) admitIfFits(d diskReading, bytes int64) (_ diskReading, fits bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	d.usage, d.incoming = c.usage, c.admitted+bytes
	if d.pressure() != "" {
		return d, false
	}
	c.admitted += bytes
	return d, true
}

// makeRoom takes the run lock, evicts copies towards the low watermark if a restore of that many bytes does not fit, and sets the
// bytes apart for it. It evicts nothing if the evictable copies could not free enough. On failure no bytes stay set apart.
func (c *Cache) makeRoom(ctx context.Context, key store.Key, bytes int64) error {
	acquired, err := c.runLock.acquire(ctx, func() bool {
		d, err := c.readDisk(0)
		if err != nil {
			return true
		}
		_, fits := c.admitIfFits(d, bytes)
		return !fits
	})
	if err != nil {
		return c.unavailableError(ctx, err, bytes, PrepareStep)
	}
	if !acquired {
		return nil // another run made room, and the bytes were admitted during the wait
	}
	defer c.runLock.release()

	r, err := c.beginRun(ctx, BeforeRestore, foreground, c.addAdmitted(0)+bytes)
	if err != nil {
		return c.unavailableError(ctx, err, bytes, PrepareStep)
	}
	var fits bool
	if r.reading, fits = c.admitIfFits(r.reading, bytes); fits {
		return nil
	}
	candidates := c.evictionOrder()
	if bytes > r.reading.high || !r.canFree(candidates, r.reading.shortfall()) {
		return c.noRoomError(r.reading, key, bytes)
	}
	// The bytes are set apart before evicting, or other admissions would take the room as it is made.
	r.Reason = r.reading.pressure()
	r.reading.incoming = c.addAdmitted(bytes)
	r.evictInOrder(ctx, candidates)
	r.finish()
	if r.reading.pressure() == "" {
		return nil
	}
	c.addAdmitted(-bytes)
	if r.readErr != nil || ctx.Err() != nil {
		return c.unavailableError(ctx, r.readErr, bytes, PrepareStep)
	}
	return c.noRoomError(r.reading, key, bytes)
}

// noRoomError returns the error for a tenant of that size that cannot be admitted. Its code is LimitTooSmall if even an empty cache
// would be too small, and otherwise FullUnreclaimable. With 0 bytes, the tenant counts as the largest in its pool.
func (c *Cache) noRoomError(d diskReading, key store.Key, bytes int64) *Error {
	err := c.fullError(d, PrepareStep)
	if others := d.incoming - bytes; others > 0 {
		err.Blocked[InTransfer] += others
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	required := bytes
	if bytes == 0 { // a new tenant will probably grow as large as the others in its pool
		for _, e := range c.entries {
			if e.Pool == key.Pool {
				required = max(required, e.Bytes)
			}
		}
	}
	if required > d.high || d.limit == 0 {
		err.setLimitTooSmall(required, c.capacity.LowWatermark)
	}
	return err
}
