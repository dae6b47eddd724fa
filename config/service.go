package config

import (
	"strconv"
	"strings"
	"time"
)

// Service describes one container or process that can sleep, with its routes.
type Service struct {
	Name string
	// Sleep says when and how the service sleeps and wakes.
	Sleep     Sleep
	DependsOn []Dependency
	Routes    []Route
	// Disabled holds the routes that are not served because of configuration errors. Their settings may be incomplete.
	Disabled []Route
	// Network, if set, names the container's network whose address is dialled.
	Network string
	// IdleWatch lists mounted paths in the container under which a write counts as activity.
	IdleWatch []string
	Sablier   Sablier
	// Unroutable is set if configuration errors have disabled all of the service's routes.
	Unroutable bool
}

// StopMethod is how a service is put to sleep.
type StopMethod string

// The stop methods. Pause freezes the container, Stop ends it with its stop signal
// and a grace period, and Kill ends it at once.
const (
	Pause StopMethod = "pause"
	Stop  StopMethod = "stop"
	Kill  StopMethod = "kill"
)

// Signal is the name of a Unix signal, such as "SIGTERM".
type Signal string

// Sleep says when and how a service sleeps and wakes.
type Sleep struct {
	// IdleTimeout is how long the service has to be idle before it is put to sleep. Zero means never.
	IdleTimeout time.Duration
	// WakeTimeout limits the time that the service may take to become ready.
	WakeTimeout time.Duration
	// StopMethod is empty if none was chosen. That means Stop, or Pause if StopAfter is set, except
	// that a dependency follows the method of the service that it was started for.
	StopMethod StopMethod
	// StopTimeout is the time between the stop signal and a kill.
	StopTimeout time.Duration
	// StopSignal is empty to use the image's own signal.
	StopSignal Signal
	// StopAfter, if set, is the idle time after which a service that was paused is stopped.
	StopAfter time.Duration
	// Hours is the schedule during which the service is kept awake.
	Hours Hours
	// IdleCPU, if set, is a fraction of one core. The service counts as idle only while it uses less CPU than that.
	IdleCPU float64
	// Group, if set, names the service's awake group, of which at most MaxAwake members are awake at once.
	Group    string
	MaxAwake int
	// StartEndpoint, if set, is the only URL path that wakes the service.
	StartEndpoint string
	// MaxHeld limits how many clients may wait for one wake.
	MaxHeld int

	// NoLoadingPage makes browsers wait for a wake like other clients, rather than get the loading page.
	NoLoadingPage bool
	// LoadingPageAfter is how long a browser's request is held before it gets the loading page.
	LoadingPageAfter time.Duration
	// ShowDetails lets visitors see the names of containers and the causes of failures.
	ShowDetails bool
}

// Method returns StopMethod if it is set, Pause if only StopAfter is set, and otherwise the empty string.
func (s *Sleep) Method() StopMethod {
	if s.StopMethod == "" && s.StopAfter > 0 {
		return Pause
	}
	return s.StopMethod
}

// Disable turns off both reasons for which an awake service is put to sleep: its
// idle timeout, and the limit of its awake group. The service can still be put to
// sleep on request, and the other settings still say how.
func (s *Sleep) Disable() {
	s.IdleTimeout = 0
	s.Group = ""
}

// DefaultSleep returns the built-in sleep settings, under which a service is never put to sleep.
func DefaultSleep() Sleep {
	return Sleep{
		WakeTimeout:      3 * time.Minute,
		StopTimeout:      time.Minute,
		MaxHeld:          4096,
		LoadingPageAfter: 500 * time.Millisecond,
	}
}

func (d *decoder) sleepFields(s *Sleep) fields {
	stopMethod := value(&s.StopMethod, oneOf("a stop method", Pause, Stop, Kill))
	return fields{
		"idle_timeout":       d.duration(&s.IdleTimeout, ParseDuration),
		"wake_timeout":       d.duration(&s.WakeTimeout, parsePositiveDuration),
		"stop_method":        stopMethod,
		"idle_stop_method":   stopMethod,
		"stop_timeout":       d.duration(&s.StopTimeout, ParseDuration),
		"stop_signal":        value(&s.StopSignal, parseSignal),
		"stop_after":         d.duration(&s.StopAfter, ParseDuration),
		"awake_hours":        phrases(&s.Hours.Spans, parseSpan),
		"awake_days":         s.Hours.readDays,
		"time_zone":          value(&s.Hours.Zone, parseZone),
		"idle_cpu":           value(&s.IdleCPU, parsePercentOfCore),
		"awake_group":        value(&s.Group, parseText),
		"max_awake":          value(&s.MaxAwake, between(1, 1_000_000)),
		"start_endpoint":     value(&s.StartEndpoint, parsePath),
		"max_held":           value(&s.MaxHeld, between(1, 1_000_000)),
		"no_loading_page":    value(&s.NoLoadingPage, parseBool),
		"loading_page_after": d.duration(&s.LoadingPageAfter, ParseDuration),
		"show_details":       value(&s.ShowDetails, parseBool),
	}
}

// serviceFields returns the readers of the settings that every service has: sleep and dependencies.
func (d *decoder) serviceFields(s *Service) fields {
	return d.sleepFields(&s.Sleep).with(fields{
		"depends_on":      s.readDependencies,
		"idle_depends_on": s.readDependencies,
	})
}

// parseSignal parses a signal that programs shut down on. It accepts a name, with
// or without SIG, or a number that means the same on every system.
func parseSignal(s string) (Signal, error) {
	if name, ok := map[string]Signal{"1": "SIGHUP", "2": "SIGINT", "3": "SIGQUIT", "9": "SIGKILL", "15": "SIGTERM"}[s]; ok {
		return name, nil
	}
	name := "SIG" + strings.TrimPrefix(strings.ToUpper(s), "SIG")
	return oneOf[Signal]("a stop signal",
		"SIGTERM", "SIGINT", "SIGQUIT", "SIGHUP", "SIGKILL", "SIGUSR1", "SIGUSR2",
		"SIGWINCH", "SIGABRT", "SIGALRM", "SIGPWR", "SIGRTMIN+3", "SIGRTMIN+4")(name)
}

// parsePercentOfCore parses a percentage of one core into a fraction. It requires
// the % sign, since 0.5 could also mean half a core.
func parsePercentOfCore(s string) (float64, error) {
	number, marked := strings.CutSuffix(s, "%")
	percent, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if inRange := percent >= 0 && percent <= 100_000; err != nil || !inRange || !marked && percent != 0 {
		return 0, notA(s, "a percentage", `write one such as "5%", where 100% is one core`)
	}
	return percent / 100, nil
}
