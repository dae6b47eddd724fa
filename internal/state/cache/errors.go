package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"syscall"

	"dormouse/internal/store"
)

// Code tells the cache's errors apart.
type Code string

// The codes.
const (
	EnforcementUnavailable Code = "cache_enforcement_unavailable"
	FullUnreclaimable      Code = "cache_full_unreclaimable"
	LimitTooSmall          Code = "cache_limit_too_small"
)

// Reason is the limit that is passed.
type Reason string

// The reasons.
const (
	AboveHighWatermark Reason = "usage_above_high_watermark"
	BelowReserve       Reason = "physical_free_below_reserve"
)

func (r Reason) phrase() string {
	if r == BelowReserve {
		return "free space is under the reserve"
	}
	return "usage is above the high watermark"
}

// Phase is the step that had no room.
type Phase string

// The phases.
const (
	PrepareStep    Phase = "prepare_step"
	Snapshot       Phase = "snapshot"
	MetadataCommit Phase = "metadata_commit"
)

// leastRecommended is the smallest limit worth recommending.
const leastRecommended = 1 << 20

// Error is a want of room. Its JSON is the details of the API's error.
type Error struct {
	Code   Code   `json:"-"`
	Reason Reason `json:"reason,omitempty"`
	Phase  Phase  `json:"phase,omitempty"`
	// NeededBytes would have to be freed. ReclaimableBytes could be, and Blocked is the rest of the cache.
	NeededBytes       int64           `json:"bytes_needed"`
	ReclaimableBytes  int64           `json:"bytes_reclaimable"`
	Blocked           map[Block]int64 `json:"blocked_bytes"`
	EffectiveMaxBytes int64           `json:"effective_max_bytes"`
	// These two come with LimitTooSmall.
	ObservedRequiredBytes int64 `json:"observed_required_bytes,omitempty"`
	RecommendedMinBytes   int64 `json:"recommended_min_bytes,omitempty"`
	// Err is the failed write or measurement, if there was one.
	Err error `json:"-"`
}

func (e *Error) Unwrap() error { return e.Err }

func (e *Error) Error() string {
	switch {
	case e.Code == EnforcementUnavailable:
		return fmt.Sprintf("the cache cannot keep to its budget: %v; check the data directory, then try again", e.Err)
	case e.Err != nil:
		return fmt.Sprintf("the disk is full (%s): %v; free some space, or raise cache.capacity.reserveBytes so that eviction begins sooner", e.Phase, e.Err)
	case e.Code == LimitTooSmall:
		return fmt.Sprintf("the cache's effective maximum of %s is too small for a tenant of %s; bring it to %s or more with cache.capacity.maxBytes, a lower reserveBytes or a larger disk",
			size(e.EffectiveMaxBytes), size(e.ObservedRequiredBytes), size(e.RecommendedMinBytes))
	}
	wayOut := "raise cache.capacity.maxBytes"
	if e.Reason == BelowReserve {
		wayOut = "free some space or lower cache.capacity.reserveBytes"
	}
	return fmt.Sprintf("the cache is full: with this tenant %s by %s, and %s can be evicted (%s); release or unpin tenants, or %s",
		e.Reason.phrase(), size(e.NeededBytes), size(e.ReclaimableBytes), describeBlocked(e.Blocked), wayOut)
}

func describeBlocked(bytes map[Block]int64) string {
	var parts []string
	for _, block := range Blocks() {
		if bytes[block] > 0 {
			parts = append(parts, fmt.Sprintf("%s is %s", size(bytes[block]), block.phrase()))
		}
	}
	return cmp.Or(strings.Join(parts, ", "), "the cache holds nothing else")
}

// tooSmall recommends a limit under whose low watermark the tenant fits.
func (e *Error) tooSmall(required int64, lowWatermark float64) {
	e.Code, e.Reason, e.ObservedRequiredBytes = LimitTooSmall, "", required
	e.RecommendedMinBytes = int64(min(max(math.Ceil(float64(required)/lowWatermark), leastRecommended), 2*maxAdmission))
}

func (c *Cache) full(g gauge, phase Phase) *Error {
	t := c.tally()
	return &Error{
		Code: FullUnreclaimable, Reason: g.pressure(), Phase: phase,
		NeededBytes: g.shortfall(), ReclaimableBytes: t.reclaimable, Blocked: t.blockedBytes, EffectiveMaxBytes: g.limit,
	}
}

// unavailable blames cause, unless it is the caller that gave up.
func (c *Cache) unavailable(ctx context.Context, cause error, needed int64, phase Phase) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	g, _ := c.read() // without a reading, the maximum shows as 0
	err := c.full(g, phase)
	err.Code, err.Reason, err.NeededBytes, err.Err = EnforcementUnavailable, "", needed, cause
	return err
}

func isFull(err error) bool { return store.IsFull(err) || errors.Is(err, syscall.EDQUOT) }

// ExplainFullDisk turns a write that failed for want of room into an *Error, and has
// Run make room. Any other error is returned as it is.
func (c *Cache) ExplainFullDisk(err error, phase Phase) error {
	if _, explained := errors.AsType[*Error](err); explained || !isFull(err) {
		return err
	}
	c.nudge(DiskFull)
	g, fault := c.read()
	full := c.full(g, phase)
	// The writer has cleared up by now, so how much it lacked is unknown.
	full.Reason, full.NeededBytes, full.Err = BelowReserve, max(full.NeededBytes, 1), err
	if fault != nil {
		full.Code, full.Reason, full.Err = EnforcementUnavailable, "", fmt.Errorf("%w, and then: %w", err, fault)
	}
	return full
}
