package cache

import (
	"fmt"
	"time"

	"dormouse/internal/event"
	"dormouse/watcher"
)

const (
	// maxChoices limits the choices in the summary of a manual run. maxCandidates limits those of any
	// other run, and the candidate events of every run.
	maxChoices    = 1000
	maxCandidates = 50
	// cooldown is how long foreground checks skip a large cache after a run that could evict nothing.
	cooldown = 5 * time.Second
)

// Summary is the result of an eviction run. For a dry run it is an estimate.
type Summary struct {
	Trigger    Trigger   `json:"trigger"`
	At         time.Time `json:"startedAt"`
	DurationMs int64     `json:"durationMs"`
	DryRun     bool      `json:"dryRun"`
	// Reason is empty if no eviction was needed.
	Reason  Reason `json:"reason,omitempty"`
	Message string `json:"message"`
	// Relieved is whether usage ended at or under the low watermark, with the reserve free.
	Relieved         bool            `json:"relieved"`
	Evicted          int             `json:"evicted"`
	Failed           int             `json:"failed"`
	EstimatedBytes   int64           `json:"estimatedBytes"`
	UsageBeforeBytes int64           `json:"usageBeforeBytes"`
	UsageAfterBytes  int64           `json:"usageAfterBytes"`
	FreeBeforeBytes  int64           `json:"freeBeforeBytes"`
	FreeAfterBytes   int64           `json:"freeAfterBytes"`
	BlockedBytes     map[Block]int64 `json:"blockedBytes"`
	// Choices are in the order of eviction. ChoicesOmitted counts those beyond the list's limit.
	Choices        []Choice `json:"choices"`
	ChoicesOmitted int      `json:"choicesOmitted"`
}

// Action is what a run did with an entry, or what a dry run would do.
type Action string

// The actions.
const (
	ActionEvict Action = "evict"
	ActionKeep  Action = "keep"
	ActionFail  Action = "fail"
)

// Choice is a run's decision about one entry.
type Choice struct {
	Tenant      string    `json:"tenantId"`
	Pool        string    `json:"poolId"`
	SizeBytes   int64     `json:"sizeBytes"`
	LastUsed    time.Time `json:"lastUsedAt"`
	Action      Action    `json:"action"`
	Block       Block     `json:"block,omitempty"`
	Explanation string    `json:"explanation"`
}

// recordBlocked reports that a candidate is kept because of a Block.
func (r *evictionRun) recordBlocked(next candidate, block Block) {
	r.recordChoice(next, ActionKeep, block, "it is "+block.phrase())
}

// recordNotNeeded reports that a candidate could be evicted, but is kept because no more room is needed.
func (r *evictionRun) recordNotNeeded(next candidate) {
	why := "it could go, but older copies make enough room"
	if r.Reason == "" {
		why = "it could go, but the cache is within its budget"
	}
	r.recordChoice(next, ActionKeep, "", why)
}

// recordFailure counts a candidate that could not be deleted and records that choice. The first maxCandidates get a result event.
func (r *evictionRun) recordFailure(next candidate, err error) {
	r.recordChoice(next, ActionFail, "", "it could not be deleted: "+err.Error())
	r.Failed++
	if r.Failed <= maxCandidates {
		r.queueResultEvent(next, r.reading.usage, "could not evict the local copy", err)
	}
}

// recordEviction counts an evicted candidate, records that choice, and publishes the pending events with its result
// event. usageBefore is the cache's usage before this eviction.
func (r *evictionRun) recordEviction(next candidate, usageBefore int64) {
	r.Evicted++
	r.EstimatedBytes += next.netBytes
	r.recordChoice(next, ActionEvict, "", fmt.Sprintf("it is the least recently used that may go, idle for %s, and %s",
		r.At.Sub(next.lastUsed).Round(time.Second), r.Reason.phrase()))
	r.queueResultEvent(next, usageBefore, fmt.Sprintf("evicted the local copy, of %s", formatBytes(next.bytes)), nil)
	r.publishEvents()
}

// recordChoice adds a decision about a candidate to the summary, and queues its event if the run has a Reason. It adds
// at most maxCandidates of each, except that the summary of a manual run takes maxChoices.
func (r *evictionRun) recordChoice(next candidate, action Action, block Block, why string) {
	if len(r.Choices) < maxCandidates || r.Trigger == Manual && len(r.Choices) < maxChoices {
		r.Choices = append(r.Choices, Choice{next.entry.Tenant, next.entry.Pool, next.bytes, next.lastUsed, action, block, why})
	} else {
		r.ChoicesOmitted++
	}
	if r.Reason != "" && r.candidateEvents < maxCandidates {
		r.candidateEvents++
		r.pendingEvents = append(r.pendingEvents, watcher.Event{
			Type: event.EvictCandidate, Service: next.entry.String(), Message: fmt.Sprintf("%s: %s", action, why),
			Figures: map[string]int64{"size_bytes": next.bytes, "estimated_bytes": next.netBytes},
		})
	}
}

// queueResultEvent queues the event for an attempt to evict a candidate.
func (r *evictionRun) queueResultEvent(next candidate, usageBefore int64, message string, err error) {
	r.pendingEvents = append(r.pendingEvents, watcher.Event{
		Type: event.EvictResult, Service: next.entry.String(), Message: message, Err: err,
		Figures: map[string]int64{"estimated_bytes": next.netBytes, "usage_before_bytes": usageBefore, "usage_after_bytes": r.reading.usage},
	})
}

// publishEvents publishes the pending events, or discards them in a dry run.
func (r *evictionRun) publishEvents() {
	if !r.DryRun {
		for _, e := range r.pendingEvents {
			r.cache.notify(e)
		}
	}
	r.pendingEvents = nil
}

// finish completes and returns the run's summary. Unless the run is dry, it calls recordInHistory, publishes the events,
// and logs a warning if a limit is still exceeded and time did not run out. An automatic run that was stuck like the
// last one is only recorded.
func (r *evictionRun) finish() Summary {
	t := r.cache.sumByBlock()
	r.DurationMs, r.Relieved, r.BlockedBytes = time.Since(r.At).Milliseconds(), r.reading.relieved(), t.blockedBytes
	r.UsageAfterBytes, r.FreeAfterBytes = r.reading.usage, r.reading.free
	r.Message = r.summaryMessage()
	if r.DryRun || r.recordInHistory(t.entries) && r.Trigger != Manual {
		return r.Summary
	}
	r.pendingEvents = append(r.pendingEvents, watcher.Event{Type: event.EvictSummary, Service: event.CacheService, Message: fmt.Sprintf("%s: %s", r.Trigger, r.Message), Err: r.readErr, Figures: map[string]int64{
		"evicted": int64(r.Evicted), "failed": int64(r.Failed), "estimated_bytes": r.EstimatedBytes,
		"usage_before_bytes": r.UsageBeforeBytes, "usage_after_bytes": r.UsageAfterBytes,
		"free_before_bytes": r.FreeBeforeBytes, "free_after_bytes": r.FreeAfterBytes,
	}})
	r.publishEvents()
	if r.reading.pressure() != "" && !r.outOfTime {
		r.cache.log.Warn("the cache cannot be brought within its budget", "summary", r.Message)
	}
	return r.Summary
}

// recordInHistory saves the run as the cache's last, and requests another if it ran out of time. It reports whether the
// run evicted nothing, for the same Reason as the one before. entries is the number of local copies: with more than
// maxForegroundEntries, a run that evicted nothing starts the cooldown.
func (r *evictionRun) recordInHistory(entries int) (repeat bool) {
	c := r.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	c.last, c.unfinishedReason = new(r.Summary), ""
	if r.outOfTime {
		c.unfinishedReason = r.Reason
		c.requestCheck(CatchUp)
	}
	if r.Evicted > 0 {
		c.stuckReason = ""
		return false
	}
	if entries > maxForegroundEntries {
		c.cooldownUntil = time.Now().Add(cooldown)
	}
	repeat, c.stuckReason = c.stuckReason == r.Reason, r.Reason
	return repeat
}

// summaryMessage says in one line what the run evicted, and why it stopped if that was early.
func (r *evictionRun) summaryMessage() string {
	if r.Reason == "" {
		return fmt.Sprintf("nothing to evict, with %s of %s used and %s free", formatBytes(r.reading.usage), formatBytes(r.reading.limit), formatBytes(r.reading.free))
	}
	verb := "evicted"
	if r.DryRun {
		verb = "would evict"
	}
	s := fmt.Sprintf("%s: %s %d of the local copies, from %s of usage to %s", r.Reason.phrase(), verb, r.Evicted, formatBytes(r.UsageBeforeBytes), formatBytes(r.UsageAfterBytes))
	switch {
	case r.Relieved:
		return s
	case r.outOfTime:
		return s + "; the rest follows in the background"
	case r.failedWaits == maxFailedWaits:
		return s + "; stopped, since the filesystem has not given their room back"
	case r.Failed > 0:
		return s + fmt.Sprintf("; %d could not be deleted", r.Failed)
	}
	return s + "; " + describeBlocked(r.BlockedBytes)
}
