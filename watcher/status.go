package watcher

import (
	"slices"
	"time"

	"dormouse/provider"
)

// wakesRemembered is how many past wakes predict the length of the next.
const wakesRemembered = 5

type history struct {
	wakes   int // begun
	began   time.Time
	steps   []Event // of the latest wake
	took    []time.Duration
	asleep  time.Duration
	crashes int
}

func (h *history) begin() {
	h.wakes++
	h.began, h.steps = time.Now(), nil
}

func (h *history) record(took time.Duration) {
	h.took = append(h.took[max(0, len(h.took)-wakesRemembered+1):], took)
}

func (h *history) typicalWake() time.Duration {
	if len(h.took) == 0 {
		return 0
	}
	return slices.Sorted(slices.Values(h.took))[len(h.took)/2]
}

// Status describes a service at one moment.
type Status struct {
	Name      string
	State     State
	Since     time.Time
	Container provider.State
	// Leases counts those granted, and those held by dependents.
	Leases int
	// Held counts those who wait for one.
	Held int
	// SleepsAt is zero unless the idle clock is running.
	SleepsAt time.Time
	// WaitingFor is what a wake under way is waiting for.
	WaitingFor string
	// WokenBy and KeptAwakeBy are for operators, and repeat text from clients.
	WokenBy     string
	KeptAwakeBy []string
	// BookedUntil is when its booking ends, if it has one.
	BookedUntil time.Time
	// Freed is the memory, in bytes, that it held before it was stopped.
	Freed int64
	// Err is why the last wake failed, until one succeeds.
	Err error
	// Crashes counts the failed wakes, and the exits and restarts that befell it while awake.
	Crashes     int
	TypicalWake time.Duration
	TimeAsleep  time.Duration
}

// Status returns the service's status.
func (s *Service) Status() Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	status := Status{
		Name:        s.spec.Name,
		State:       s.state,
		Since:       s.since,
		Container:   s.container.State,
		Leases:      s.leases - s.waiting,
		Held:        s.waiting,
		KeptAwakeBy: s.keptAwakeBy(),
		BookedUntil: s.booking.until,
		Freed:       s.freed(),
		Err:         s.failure,
		Crashes:     s.history.crashes,
		TypicalWake: s.history.typicalWake(),
		TimeAsleep:  s.history.asleep,
	}
	if at, due := s.bedtime(); due && s.leases == 0 {
		status.SleepsAt = at
	}
	if s.run != nil {
		status.WaitingFor, status.WokenBy = s.run.waitingFor(), s.run.wokenBy
	}
	if s.state == Napping {
		status.TimeAsleep += time.Since(s.since)
	}
	return status
}

// Progress describes the latest wake.
type Progress struct {
	// Wake numbers the service's wakes.
	Wake int
	// Over is set once the service has failed or gone back to sleep.
	Over  bool
	Began time.Time
	// Steps leaves out the outcome, which a lease tells. It must not be changed.
	Steps []Event
	// Expected is how long recent wakes took, or zero if there were none.
	Expected time.Duration
	// Retry is set if the wake before this one failed.
	Retry bool
	// Changed is closed when there may be more to tell.
	Changed <-chan struct{}
}

// Progress returns how far the latest wake has come.
func (s *Service) Progress() Progress {
	s.mu.Lock()
	defer s.mu.Unlock()
	return Progress{
		Wake:     s.history.wakes,
		Over:     s.run == nil,
		Began:    s.history.began,
		Steps:    slices.Clip(s.history.steps),
		Expected: s.history.typicalWake(),
		Retry:    s.failure != nil,
		Changed:  s.nextChange(),
	}
}
