package cache

import (
	"fmt"
	"time"

	"dormouse/internal/event"
	"dormouse/watcher"
)

const (
	// maxChoices bounds the list in the summary of a run by hand. maxCandidates
	// bounds that of any other, and the candidate events of all.
	maxChoices    = 1000
	maxCandidates = 50
	// rest is how long snapshots leave a large cache alone after a run that could evict nothing.
	rest = 5 * time.Second
)

// Summary is how a run went. That of a dry run is an estimate of how it would.
type Summary struct {
	Trigger    Trigger   `json:"trigger"`
	At         time.Time `json:"startedAt"`
	DurationMs int64     `json:"durationMs"`
	DryRun     bool      `json:"dryRun"`
	// Reason is empty if no eviction was due.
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
	// Choices are in the order of eviction. ChoicesOmitted counts those past the list's bound.
	Choices        []Choice `json:"choices"`
	ChoicesOmitted int      `json:"choicesOmitted"`
}

// Action is what a run did with an entry, or would.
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

// report is what a run has to tell.
type report struct {
	Summary
	// untold events wait until the run is known to be more than a repeat of the last.
	untold     []watcher.Event
	candidates int
	outOfTime  bool
}

func (r *run) keep(next candidate, block Block) {
	r.choose(next, ActionKeep, block, "it is "+block.phrase())
}

func (r *run) spare(next candidate) {
	why := "it could go, but older copies make enough room"
	if r.Reason == "" {
		why = "it could go, but the cache is within its budget"
	}
	r.choose(next, ActionKeep, "", why)
}

func (r *run) failed(next candidate, err error) {
	r.choose(next, ActionFail, "", "it could not be deleted: "+err.Error())
	if r.Failed++; r.Failed <= maxCandidates {
		r.result(next, r.gauge.usage, "could not evict the local copy", err)
	}
}

func (r *run) evicted(next candidate, usageBefore int64) {
	r.Evicted, r.EstimatedBytes = r.Evicted+1, r.EstimatedBytes+next.charge
	r.choose(next, ActionEvict, "", fmt.Sprintf("it is the least recently used that may go, idle for %s, and %s",
		r.At.Sub(next.lastUsed).Round(time.Second), r.Reason.phrase()))
	r.result(next, usageBefore, fmt.Sprintf("evicted the local copy, of %s", size(next.bytes)), nil)
	r.tell()
}

func (r *run) choose(next candidate, action Action, block Block, why string) {
	if len(r.Choices) < maxCandidates || r.Trigger == Manual && len(r.Choices) < maxChoices {
		r.Choices = append(r.Choices, Choice{next.key.Tenant, next.key.Pool, next.bytes, next.lastUsed, action, block, why})
	} else {
		r.ChoicesOmitted++
	}
	if r.Reason != "" && r.candidates < maxCandidates {
		r.candidates++
		r.untold = append(r.untold, watcher.Event{
			Type: event.EvictCandidate, Service: next.key.String(), Message: fmt.Sprintf("%s: %s", action, why),
			Figures: map[string]int64{"size_bytes": next.bytes, "estimated_bytes": next.charge},
		})
	}
}

func (r *run) result(next candidate, usageBefore int64, message string, err error) {
	r.untold = append(r.untold, watcher.Event{
		Type: event.EvictResult, Service: next.key.String(), Message: message, Err: err,
		Figures: map[string]int64{"estimated_bytes": next.charge, "usage_before_bytes": usageBefore, "usage_after_bytes": r.gauge.usage},
	})
}

func (r *run) tell() {
	if !r.DryRun {
		for _, e := range r.untold {
			r.cache.notify(e)
		}
	}
	r.untold = nil
}

// end sums the run up, and tells of it unless it is as fruitless as the last.
func (r *run) end() Summary {
	t := r.cache.tally()
	r.DurationMs, r.Relieved, r.BlockedBytes = time.Since(r.At).Milliseconds(), r.gauge.relieved(), t.blockedBytes
	r.UsageAfterBytes, r.FreeAfterBytes = r.gauge.usage, r.gauge.free
	r.Message = r.sentence()
	if r.DryRun || r.remember(t.entries) && r.Trigger != Manual {
		return r.Summary
	}
	r.untold = append(r.untold, watcher.Event{Type: event.EvictSummary, Service: event.CacheService, Message: fmt.Sprintf("%s: %s", r.Trigger, r.Message), Err: r.fault, Figures: map[string]int64{
		"evicted": int64(r.Evicted), "failed": int64(r.Failed), "estimated_bytes": r.EstimatedBytes,
		"usage_before_bytes": r.UsageBeforeBytes, "usage_after_bytes": r.UsageAfterBytes,
		"free_before_bytes": r.FreeBeforeBytes, "free_after_bytes": r.FreeAfterBytes,
	}})
	r.tell()
	if r.gauge.pressure() != "" && !r.outOfTime {
		r.cache.log.Warn("the cache cannot be brought within its budget", "summary", r.Message)
	}
	return r.Summary
}

// remember puts the run in the cache's history, and reports whether it was stuck like the one before.
func (r *run) remember(entries int) (repeat bool) {
	c := r.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	c.last, c.unfinished = new(r.Summary), ""
	if r.outOfTime {
		c.unfinished = r.Reason
		c.nudge(CatchUp)
	}
	if r.Evicted > 0 {
		c.stuck = ""
		return false
	}
	if entries > fewEntries {
		c.restUntil = time.Now().Add(rest)
	}
	repeat, c.stuck = c.stuck == r.Reason, r.Reason
	return repeat
}

func (r *run) sentence() string {
	if r.Reason == "" {
		return fmt.Sprintf("nothing to evict, with %s of %s used and %s free", size(r.gauge.usage), size(r.gauge.limit), size(r.gauge.free))
	}
	verb := "evicted"
	if r.DryRun {
		verb = "would evict"
	}
	s := fmt.Sprintf("%s: %s %d of the local copies, from %s of usage to %s", r.Reason.phrase(), verb, r.Evicted, size(r.UsageBeforeBytes), size(r.UsageAfterBytes))
	switch {
	case r.Relieved:
		return s
	case r.outOfTime:
		return s + "; the rest follows in the background"
	case r.vainWaits == maxVainWaits:
		return s + "; stopped, since the filesystem has not given their room back"
	case r.Failed > 0:
		return s + fmt.Sprintf("; %d could not be deleted", r.Failed)
	}
	return s + "; " + describeBlocked(r.BlockedBytes)
}
