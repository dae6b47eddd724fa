package config

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
)

// Severity says whether a [Fault] is an error or a warning.
type Severity string

// The severities. An Error takes the affected route, service or file out of use, and a Warning does not.
const (
	Warning Severity = "warning"
	Error   Severity = "error"
)

// Fault is a configuration error or warning: a problem in a label or a file, together with how to fix it.
type Fault struct {
	Severity Severity `json:"severity"`
	// Service names the service that the problem concerns, and may be empty.
	Service string `json:"service,omitempty"`
	// Place is the name of the label, or the file, line and key, where the problem is.
	Place string `json:"place"`
	// Problem says what is wrong, and Fix says what the operator can do about it.
	Problem string `json:"problem"`
	Fix     string `json:"fix"`
	// Effect says what dormouse does until the problem is fixed.
	Effect string `json:"effect,omitempty"`
}

// String formats the fault as one line: "service: place: problem; fix (effect)".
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

// Faults is a list of configuration errors and warnings.
type Faults []Fault

// LogNew logs each fault that is not in before.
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

// HasErrors reports whether any fault has the severity [Error].
func (fs Faults) HasErrors() bool {
	return slices.ContainsFunc(fs, func(f Fault) bool { return f.Severity == Error })
}

// settingError is the error that readers and parsers return: a [Fault] whose place the decoder has yet to add.
// A parser sets Effect to say how it interpreted an ambiguous value, which it returns with the error.
type settingError Fault

func (e settingError) Error() string { return e.Problem + "; " + e.Fix }

// invalid returns a configuration error that states a problem and its fix.
func invalid(problem, fix string) error {
	return settingError{Severity: Error, Problem: problem, Fix: fix}
}

// warning returns an error that the decoder records as a warning that the setting is ignored.
func warning(problem, fix string) error { return warningWithEffect(problem, fix, "") }

// warningWithEffect is like warning, for a setting that is not simply ignored. effect says what happens instead.
func warningWithEffect(problem, fix, effect string) error {
	return settingError{Severity: Warning, Problem: problem, Fix: fix, Effect: effect}
}

// isUsable reports whether the value that a parser returned with err should be
// used: err is nil, or only says how an ambiguous value was interpreted.
func isUsable(err error) bool {
	e, ok := errors.AsType[settingError](err)
	return err == nil || ok && e.Effect != ""
}

// notA returns the error `"value" is not what`, with a fix. It quotes up to 60 bytes of the value,
// hiding only what comes before an @, so it must not be used for settings that can contain a secret.
func notA(value, what, fix string) error {
	const longest = 60
	if at := strings.LastIndexByte(value, '@'); at > 0 {
		value = "..." + value[at:] // this hides the password of a URL
	}
	if len(value) > longest {
		value = strings.ToValidUTF8(value[:longest], "") + "..."
	}
	return invalid(fmt.Sprintf("%q is not %s", value, what), fix)
}

// setServiceAndEffect sets the service of every fault and the effect of every error, in place, and returns fs.
func (fs Faults) setServiceAndEffect(service, effect string) Faults {
	for i := range fs {
		fs[i].Service = service
		if fs[i].Severity == Error {
			fs[i].Effect = effect
		}
	}
	return fs
}
