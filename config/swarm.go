package config

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
)

const (
	// StackLabel is the label that names the stack that a Swarm service belongs to.
	StackLabel = "com.docker.stack.namespace"
	// TaskLabel is the label that Swarm puts on each container that it creates. Its value is the name of the service.
	TaskLabel = "com.docker.swarm.service.name"
	// ReplicasLabel is the label that stores how many replicas a Swarm service gets when it is woken.
	ReplicasLabel = "dormouse.replicas"
)

// Swarm says how to reach a manager of a Docker Swarm, and which of its services to route.
type Swarm struct {
	Enabled bool
	// Host is the manager's address. If it is empty, the engine that [Docker] names is used.
	Host string
	// RequireLabel, if set, is a label that a service must have to be routed, written as NAME or NAME=VALUE.
	RequireLabel string
}

// Selects reports whether a service with these labels is to be routed, by the rule of [Docker.Selects].
func (s Swarm) Selects(labels map[string]string) bool {
	return Docker{RequireLabel: s.RequireLabel}.Selects(labels)
}

// Replicas returns the number of replicas that a Swarm service with these labels gets when it is
// woken. That is 1 if [ReplicasLabel] is missing, and 1 with an error if it is invalid.
func Replicas(labels map[string]string) (uint64, error) {
	text := cmp.Or(strings.TrimSpace(labels[ReplicasLabel]), "1")
	n, err := strconv.ParseUint(text, 10, 32)
	if err != nil || n == 0 {
		return 1, fmt.Errorf("%q is not a number of replicas", text)
	}
	return n, nil
}

// UnlabelledSwarm is [Unlabelled] for a Swarm service. The result has no dependencies, and its stop method is always [Stop].
func UnlabelledSwarm(name string, defaults Sleep) Service {
	s := Unlabelled(name, nil, defaults)
	s.Sleep.StopMethod = Stop // even if the service that depends on it is paused
	return s
}

// FromSwarmLabels is [FromLabels] for a Swarm service. obstacle, if not nil, is the reason why the
// service cannot be scaled. A label that asks for a pause, idle_cpu or idle_watch, or for any sleep
// despite an obstacle, is an error: the service is routed, but is never put to sleep, and Sablier's
// API is off for it. A kill, a stop signal or a bad replica count is only a warning.
func FromSwarmLabels(name string, labels map[string]string, exposed []Port, defaults Sleep, obstacle error) (Service, Faults) {
	// The defaults are shared by every engine, so those that Swarm does not support are dropped without a fault.
	defaults.StopMethod, defaults.StopSignal, defaults.StopAfter, defaults.IdleCPU = "", "", 0, 0
	if obstacle != nil {
		defaults.Disable()
	}
	s, faults := FromLabels(name, labels, exposed, defaults)
	warn := func(label, problem, fix, effect string) {
		faults = append(faults, Fault{Severity: Warning, Service: name, Place: "label " + label, Problem: problem, Fix: fix, Effect: effect})
	}
	refuse := func(label, problem, fix string) {
		faults = append(faults, Fault{Severity: Error, Service: name, Place: "label " + label, Problem: problem, Fix: fix, Effect: "it is not put to sleep"})
		s.Sleep.Disable()
		s.Sablier.Enabled = false
	}

	if obstacle != nil {
		for _, asked := range []struct {
			label string
			set   bool
		}{{"proxy.idle_timeout", s.Sleep.IdleTimeout > 0}, {"proxy.awake_group", s.Sleep.Group != ""}, {"sablier.enable", s.Sablier.Enabled}} {
			if asked.set {
				refuse(asked.label, obstacle.Error(), `remove the label, or deploy it with "mode: replicated"`)
			}
		}
	}
	const noPause, ownSignal = "a Swarm service cannot be paused, only scaled to zero", "it is stopped with the service's own signal"
	switch {
	case s.Sleep.StopMethod == Pause:
		refuse("proxy.stop_method", noPause, `remove the label, or write "stop"`)
	case s.Sleep.Method() == Pause:
		refuse("proxy.stop_after", noPause, "remove the label")
	case s.Sleep.StopMethod == Kill:
		warn("proxy.stop_method", "Swarm cannot be told to kill a task", "set the service's stop_grace_period to 0s instead", ownSignal)
	default:
		s.Sleep.StopMethod = Stop // even if a service that depends on it is paused
	}
	if s.Sleep.StopSignal != "" {
		warn("proxy.stop_signal", "Swarm cannot be told which signal to send", "set the service's stop_signal instead", ownSignal)
	}
	if s.Sleep.IdleCPU > 0 {
		refuse("proxy.idle_cpu", "the processor use of a Swarm service's tasks cannot be read", "remove the label")
	}
	if len(s.IdleWatch) > 0 {
		refuse("proxy.idle_watch", "the mounts of a Swarm service's tasks cannot be watched", "remove the label")
		s.IdleWatch = nil
	}
	if _, err := Replicas(labels); err != nil {
		warn(ReplicasLabel, err.Error(), "write a whole number from 1 up", "it is woken with one replica")
	}
	return s, faults
}
