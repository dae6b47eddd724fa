package sink

import (
	"errors"
	"strings"
)

// SplitAdvice splits the text of a sink's error into the problem, and the advice
// that ends it. fix is empty if the error has no advice.
func SplitAdvice(err error) (problem, fix string) {
	if a, ok := errors.AsType[*advisedError](err); ok {
		if problem, ok := strings.CutSuffix(err.Error(), "; "+a.fix); ok {
			return problem, a.fix
		}
	}
	return err.Error(), ""
}

// withAdvice adds to err what the operator can do about it.
func withAdvice(err error, fix string) error { return &advisedError{err, fix} }

// advisedError is an error whose text ends with a semicolon and what the operator can do about it.
type advisedError struct {
	err error
	fix string
}

func (e *advisedError) Error() string { return e.err.Error() + "; " + e.fix }
func (e *advisedError) Unwrap() error { return e.err }
