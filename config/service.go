package config

import (
	"strconv"
	"strings"
	"time"
)

// Service describes one container or process that can sleep, with its routes.
type Service struct {
	Name      string
	Sleep     Sleep
	DependsOn []Dependency
	Routes    []Route
	// Disabled are the routes that have faults. Their settings may be incomplete.
	Disabled []Route
	// Network names the network whose address is used, if it matters.
	Network string
	// IdleWatch lists mounted paths under which a write counts as activity.
	IdleWatch []string
	Sablier   Sablier
	// Unroutable is set when every route that was asked for is disabled.
	Unroutable bool
}

// StopMethod is how a service is put to sleep.
type StopMethod string

// The stop methods.
const (
	Pause StopMethod = "pause"
	Stop  StopMethod = "stop"
	Kill  StopMethod = "kill"
)

// Signal is a signal's name, with its SIG.
type Signal string

// Sleep says when and how a service sleeps and wakes.
type Sleep struct {
	// IdleTimeout is zero for a service that is never put to sleep.
	IdleTimeout time.Duration
	WakeTimeout time.Duration
	// StopMethod is empty when none was chosen. That means Stop, or with StopAfter
	// Pause, except that a dependency follows the service it was started for.
	StopMethod  StopMethod
	StopTimeout time.Duration
	// StopSignal is empty for the image's own.
	StopSignal Signal
	// StopAfter, if set, is the idle time after which a service that was paused is stopped.
	StopAfter time.Duration
	Hours     Hours
	// IdleCPU, if set, is the share of one core under which alone it counts as idle.
	IdleCPU float64
	// Group, if set, names services of which at most MaxAwake are awake at once.
	Group    string
	MaxAwake int
	// StartEndpoint, if set, is the only path that wakes the service.
	StartEndpoint string
	// MaxHeld bounds how many clients wait for one wake.
	MaxHeld int

	NoLoadingPage bool
	// LoadingPageAfter is how long a browser is held before it gets the page.
	LoadingPageAfter time.Duration
	// ShowDetails lets visitors see names of containers and causes of failure.
	ShowDetails bool
}

// Method returns how the service is put to sleep, or nothing if that is left open.
func (s *Sleep) Method() StopMethod {
	if s.StopMethod == "" && s.StopAfter > 0 {
		return Pause
	}
	return s.StopMethod
}

// DefaultSleep returns the settings of a service that chooses none.
func DefaultSleep() Sleep {
	return Sleep{
		WakeTimeout:      3 * time.Minute,
		StopTimeout:      time.Minute,
		MaxHeld:          4096,
		LoadingPageAfter: 500 * time.Millisecond,
	}
}

func (s *Sleep) fields() fields {
	stopMethod := value(&s.StopMethod, oneOf("a stop method", Pause, Stop, Kill))
	return fields{
		"idle_timeout":       value(&s.IdleTimeout, parseDuration),
		"wake_timeout":       value(&s.WakeTimeout, parsePositiveDuration),
		"stop_method":        stopMethod,
		"idle_stop_method":   stopMethod,
		"stop_timeout":       value(&s.StopTimeout, parseDuration),
		"stop_signal":        value(&s.StopSignal, parseSignal),
		"stop_after":         value(&s.StopAfter, parseDuration),
		"awake_hours":        phrases(&s.Hours.Spans, parseSpan),
		"awake_days":         s.Hours.readDays,
		"time_zone":          value(&s.Hours.Zone, parseZone),
		"idle_cpu":           value(&s.IdleCPU, parsePercentOfCore),
		"awake_group":        value(&s.Group, parseText),
		"max_awake":          value(&s.MaxAwake, between(1, 1_000_000)),
		"start_endpoint":     value(&s.StartEndpoint, parsePath),
		"max_held":           value(&s.MaxHeld, between(1, 1_000_000)),
		"no_loading_page":    value(&s.NoLoadingPage, parseBool),
		"loading_page_after": value(&s.LoadingPageAfter, parseDuration),
		"show_details":       value(&s.ShowDetails, parseBool),
	}
}

func (s *Service) fields() fields {
	return s.Sleep.fields().with(fields{
		"depends_on":      dependencies(&s.DependsOn),
		"idle_depends_on": dependencies(&s.DependsOn),
	})
}

// parseSignal takes the signals that programs shut down on, by name or by a
// number that means the same on every system.
func parseSignal(s string) (Signal, error) {
	if name, ok := map[string]Signal{"1": "SIGHUP", "2": "SIGINT", "3": "SIGQUIT", "9": "SIGKILL", "15": "SIGTERM"}[s]; ok {
		return name, nil
	}
	name := "SIG" + strings.TrimPrefix(strings.ToUpper(s), "SIG")
	return oneOf[Signal]("a stop signal",
		"SIGTERM", "SIGINT", "SIGQUIT", "SIGHUP", "SIGKILL", "SIGUSR1", "SIGUSR2",
		"SIGWINCH", "SIGABRT", "SIGALRM", "SIGPWR", "SIGRTMIN+3", "SIGRTMIN+4")(name)
}

// parsePercentOfCore insists on the sign, since 0.5 could as well be half a core.
func parsePercentOfCore(s string) (float64, error) {
	number, marked := strings.CutSuffix(s, "%")
	percent, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if inRange := percent >= 0 && percent <= 100_000; err != nil || !inRange || !marked && percent != 0 {
		return 0, notA(s, "a percentage", `write one such as "5%", where 100% is one core`)
	}
	return percent / 100, nil
}
