package config

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
)

// Severity says whether a fault takes something out of service.
type Severity string

// The severities of a fault.
const (
	Warning Severity = "warning"
	Error   Severity = "error"
)

// Fault is a mistake in a label or a file, with the way out.
type Fault struct {
	Severity Severity `json:"severity"`
	Service  string   `json:"service,omitempty"`
	// Place is a label's name, or a file with its line and key.
	Place   string `json:"place"`
	Problem string `json:"problem"`
	Fix     string `json:"fix"`
	// Effect is what dormouse does about it meanwhile.
	Effect string `json:"effect,omitempty"`
}

func (f Fault) String() string {
	s := f.Place + ": " + f.Problem + "; " + f.Fix
	if f.Service != "" {
		s = f.Service + ": " + s
	}
	if f.Effect != "" {
		s += " (" + f.Effect + ")"
	}
	return s
}

// Log writes the fault to log, at the level of its severity.
func (f Fault) Log(log *slog.Logger) {
	write := log.Error
	if f.Severity == Warning {
		write = log.Warn
	}
	write("configuration fault", "service", f.Service, "place", f.Place, "problem", f.Problem, "fix", f.Fix, "effect", f.Effect)
}

// Faults is a list of faults.
type Faults []Fault

// LogNew logs the faults that are not among those logged before.
func (fs Faults) LogNew(log *slog.Logger, before Faults) {
	known := make(map[Fault]bool, len(before))
	for _, f := range before {
		known[f] = true
	}
	for _, f := range fs {
		if !known[f] {
			f.Log(log)
		}
	}
}

// HasErrors reports whether any fault is more than a warning.
func (fs Faults) HasErrors() bool {
	return slices.ContainsFunc(fs, func(f Fault) bool { return f.Severity == Error })
}

// mistake is a fault that has yet to be given its place.
type mistake struct {
	severity     Severity
	problem, fix string
	// reading, if set, is what an ambiguous value is taken for. It comes with that value.
	reading string
}

func (m *mistake) Error() string { return m.problem + "; " + m.fix }

func wrong(problem, fix string) error { return &mistake{severity: Error, problem: problem, fix: fix} }

func warning(problem, fix string) error {
	return &mistake{severity: Warning, problem: problem, fix: fix}
}

// usable reports whether the value that came with err is to be taken.
func usable(err error) bool {
	m, ok := errors.AsType[*mistake](err)
	return err == nil || ok && m.reading != ""
}

// notA reports a value of the wrong form. It quotes the value, so it is not
// for settings that can hold a secret.
func notA(value, what, fix string) error {
	const longest = 60
	if at := strings.LastIndexByte(value, '@'); at > 0 {
		value = "..." + value[at:] // a URL's password
	}
	if len(value) > longest {
		value = strings.ToValidUTF8(value[:longest], "") + "..."
	}
	return wrong(fmt.Sprintf("%q is not %s", value, what), fix)
}
