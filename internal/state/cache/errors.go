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

// Code distinguishes the cache's errors.
type Code string

// The codes.
const (
	EnforcementUnavailable Code = "cache_enforcement_unavailable"
	FullUnreclaimable      Code = "cache_full_unreclaimable"
	LimitTooSmall          Code = "cache_limit_too_small"
)

// Reason is the limit that is exceeded.
type Reason string

// The reasons.
const (
	AboveHighWatermark Reason = "usage_above_high_watermark"
	BelowReserve       Reason = "physical_free_below_reserve"
)

// phrase returns the reason as a clause, for messages.
func (r Reason) phrase() string {
	if r == BelowReserve {
		return "free space is under the reserve"
	}
	return "usage is above the high watermark"
}

// Phase is the step that ran out of disk space.
type Phase string

// The phases.
const (
	PrepareStep    Phase = "prepare_step"
	Snapshot       Phase = "snapshot"
	MetadataCommit Phase = "metadata_commit"
)

// minRecommended is the smallest limit that an error recommends.
const minRecommended = 1 << 20

// Error is a lack of disk space, or a failure to measure it. Its JSON form is the details of the API's error.
type Error struct {
	Code   Code   `json:"-"`
	Reason Reason `json:"reason,omitempty"`
	Phase  Phase  `json:"phase,omitempty"`
	// NeededBytes is how much would have to be freed, and ReclaimableBytes how much could be. Blocked is
	// the rest of the cache, by why it cannot be evicted.
	NeededBytes       int64           `json:"bytes_needed"`
	ReclaimableBytes  int64           `json:"bytes_reclaimable"`
	Blocked           map[Block]int64 `json:"blocked_bytes"`
	EffectiveMaxBytes int64           `json:"effective_max_bytes"`
	// ObservedRequiredBytes and RecommendedMinBytes are set only for LimitTooSmall.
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
			formatBytes(e.EffectiveMaxBytes), formatBytes(e.ObservedRequiredBytes), formatBytes(e.RecommendedMinBytes))
	}
	advice := "raise cache.capacity.maxBytes"
	if e.Reason == BelowReserve {
		advice = "free some space or lower cache.capacity.reserveBytes"
	}
	return fmt.Sprintf("the cache is full: with this tenant %s by %s, and %s can be evicted (%s); release or unpin tenants, or %s",
		e.Reason.phrase(), formatBytes(e.NeededBytes), formatBytes(e.ReclaimableBytes), describeBlocked(e.Blocked), advice)
}

// describeBlocked says in words how many bytes each Block keeps from being evicted.
func describeBlocked(bytes map[Block]int64) string {
	var parts []string
	for _, block := range Blocks() {
		if bytes[block] > 0 {
			parts = append(parts, fmt.Sprintf("%s is %s", formatBytes(bytes[block]), block.phrase()))
		}
	}
	return cmp.Or(strings.Join(parts, ", "), "the cache holds nothing else")
}

// setLimitTooSmall turns e into a LimitTooSmall error, which recommends a limit under whose low watermark
// required bytes fit.
func (e *Error) setLimitTooSmall(required int64, lowWatermark float64) {
	e.Code, e.Reason, e.ObservedRequiredBytes = LimitTooSmall, "", required
	e.RecommendedMinBytes = int64(min(max(math.Ceil(float64(required)/lowWatermark), minRecommended), 2*maxAdmission))
}

// fullError returns a FullUnreclaimable error with the figures from d, and with the reclaimable and blocked bytes.
func (c *Cache) fullError(d diskReading, phase Phase) *Error {
	t := c.sumByBlock()
	return &Error{
		Code: FullUnreclaimable, Reason: d.pressure(), Phase: phase,
		NeededBytes: d.shortfall(), ReclaimableBytes: t.reclaimable, Blocked: t.blockedBytes, EffectiveMaxBytes: d.limit,
	}
}

// unavailableError returns an EnforcementUnavailable error that wraps cause. If ctx has ended, it returns
// ctx's error instead.
func (c *Cache) unavailableError(ctx context.Context, cause error, needed int64, phase Phase) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	d, _ := c.readDisk(0) // without a reading, the maximum shows as 0
	err := c.fullError(d, phase)
	err.Code, err.Reason, err.NeededBytes, err.Err = EnforcementUnavailable, "", needed, cause
	return err
}

func isDiskFull(err error) bool { return store.IsFull(err) || errors.Is(err, syscall.EDQUOT) }

// ExplainFullDisk wraps the error of a write that failed on a full disk in an *Error, and asks Run to make
// room. Any other error is returned unchanged.
func (c *Cache) ExplainFullDisk(err error, phase Phase) error {
	if _, explained := errors.AsType[*Error](err); explained || !isDiskFull(err) {
		return err
	}
	c.requestCheck(DiskFull)
	d, readErr := c.readDisk(0)
	full := c.fullError(d, phase)
	// The writer has removed its partial files by now, so how much space it lacked is unknown.
	full.Reason, full.NeededBytes, full.Err = BelowReserve, max(full.NeededBytes, 1), err
	if readErr != nil {
		full.Code, full.Reason, full.Err = EnforcementUnavailable, "", fmt.Errorf("%w, and then: %w", err, readErr)
	}
	return full
}
