package cache

import (
	"cmp"
	"context"
	"sync"

	"dormouse/internal/store"
)

// maxAdmission keeps sums from overflowing, whatever size a snapshot claims to have.
const maxAdmission = 1 << 60

// Admit makes room for a tenant without a local copy: bytes is the size of its
// snapshot, or 0 for a new tenant. The room is held against other admissions
// until done, which the caller calls after Changed. It fails with an *Error,
// unless ctx has ended.
func (c *Cache) Admit(ctx context.Context, key store.Key, bytes int64) (done func(), err error) {
	bytes = min(max(bytes, 0), maxAdmission)
	fault := c.settle(ctx, hurried)
	g, err := c.readFor(c.promise(0) + bytes)
	if err = cmp.Or(err, fault); err != nil {
		c.announce(BeforeRestore, g, err)
		return nil, c.unavailable(ctx, err, bytes, PrepareStep)
	}
	g, fits := c.promiseIfFits(g, bytes)
	c.announce(BeforeRestore, g, nil)
	if !fits {
		if err := c.makeRoom(ctx, key, bytes); err != nil {
			return nil, err
		}
	}
	return sync.OnceFunc(func() { c.promise(-bytes) }), nil
}

// promise adds to the room that is held, and returns all of it.
func (c *Cache) promise(bytes int64) int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.promised += bytes
	return c.promised
}

// promiseIfFits decides and promises in one step. It returns g with the promises as incoming.
func (c *Cache) promiseIfFits(g gauge, bytes int64) (_ gauge, fits bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	g.usage, g.incoming = c.usage, c.promised+bytes
	if g.pressure() != "" {
		return g, false
	}
	c.promised += bytes
	return g, true
}

// makeRoom evicts for an admission, and promises its bytes unless it fails.
func (c *Cache) makeRoom(ctx context.Context, key store.Key, bytes int64) error {
	taken, err := c.running.take(ctx, func() bool {
		g, err := c.read()
		if err != nil {
			return true
		}
		_, fits := c.promiseIfFits(g, bytes)
		return !fits
	})
	if err != nil {
		return c.unavailable(ctx, err, bytes, PrepareStep)
	} else if !taken {
		return nil
	}
	defer c.running.release()

	r, err := c.begin(ctx, BeforeRestore, hurried, c.promise(0)+bytes)
	if err != nil {
		return c.unavailable(ctx, err, bytes, PrepareStep)
	}
	var fits bool
	if r.gauge, fits = c.promiseIfFits(r.gauge, bytes); fits {
		return nil
	}
	line := c.line()
	if bytes > r.gauge.high || !r.canFree(line, r.gauge.shortfall()) {
		return c.refusal(r.gauge, key, bytes)
	}
	// Promised first, or other admissions would take the room as it is made.
	r.Reason, r.gauge.incoming = r.gauge.pressure(), c.promise(bytes)
	r.work(ctx, line)
	r.end()
	if r.gauge.pressure() == "" {
		return nil
	}
	c.promise(-bytes)
	if r.fault != nil || ctx.Err() != nil {
		return c.unavailable(ctx, r.fault, bytes, PrepareStep)
	}
	return c.refusal(r.gauge, key, bytes)
}

// refusal explains why there is no room for a tenant of that size.
func (c *Cache) refusal(g gauge, key store.Key, bytes int64) *Error {
	err := c.full(g, PrepareStep)
	if others := g.incoming - bytes; others > 0 {
		err.Blocked[InTransfer] += others
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	required := bytes
	if bytes == 0 { // a new tenant may well grow like the others
		for _, e := range c.entries {
			if e.Pool == key.Pool {
				required = max(required, e.Bytes)
			}
		}
	}
	if required > g.high || g.limit == 0 {
		err.tooSmall(required, c.capacity.LowWatermark)
	}
	return err
}
