package watcher

import (
	"fmt"
	"time"
)

// EventType says what happened to a service.
type EventType string

// The steps of a wake, in order. A wake ends with EventReady or EventError.
const (
	EventWakingDependency EventType = "waking_dep"
	EventDependencyReady  EventType = "dep_ready"
	EventStarting         EventType = "starting"
	EventContainerWoke    EventType = "container_woke"
	EventWaitingReady     EventType = "waiting_ready"
	EventReady            EventType = "ready"
	EventError            EventType = "error"
)

// The other events.
const (
	EventStopping EventType = "stopping"
	EventNapping  EventType = "napping"
	// EventFoundAwake and EventFoundAsleep are changes that somebody else made.
	EventFoundAwake  EventType = "found_awake"
	EventFoundAsleep EventType = "found_asleep"
	// EventTrouble is a failure outside a wake.
	EventTrouble EventType = "trouble"
)

// Event is something that happened to a service.
type Event struct {
	Time    time.Time
	Service string
	Type    EventType
	// Message is for operators only, since it names containers.
	Message string
	// Took is how long the wake lasted, on EventReady and EventError.
	Took time.Duration
	// Err is set on EventError and EventTrouble.
	Err error
	// Figures are the numbers that an event reports, by name.
	Figures map[string]int64
}

// emitLocked fills in the event's time and service, passes the event to the notify function that [New] was given, and returns it.
func (s *Service) emitLocked(e Event) Event {
	e.Time, e.Service = time.Now(), s.spec.Name
	s.watcher.notify(e)
	return e
}

// emitTroubleLocked emits an [EventTrouble], which is a failure outside a wake.
func (s *Service) emitTroubleLocked(message string, err error) {
	s.emitLocked(Event{Type: EventTrouble, Message: message, Err: err})
}

// emitWakeStepLocked emits a step of the current wake, and keeps it for [Service.Progress].
func (s *Service) emitWakeStepLocked(t EventType, format string, args ...any) {
	s.history.steps = append(s.history.steps, s.emitLocked(Event{Type: t, Message: fmt.Sprintf(format, args...)}))
	s.broadcastLocked()
}
