package tenant

import (
	"context"
	"strings"
	"time"

	"dormouse/internal/tenant/pool"
	"dormouse/provider"
)

const (
	maxOutput = 4 << 10
	// logTimeout is how long a claim that has failed waits for the app's log.
	logTimeout = 2 * time.Second
)

// OutputError is the failure of an app or a hook, with the end of what it printed.
// That output may contain secrets, so it is no part of the message, which is logged.
type OutputError struct {
	error
	Output string
}

func (e *OutputError) Unwrap() error { return e.error }

// withOutput returns err as an [OutputError] with the last lines of output.
func withOutput(err error, output provider.Output) error {
	text := strings.TrimRight(string(output), "\r\n")
	lines := strings.Split(text[max(0, len(text)-maxOutput):], "\n")
	return &OutputError{err, strings.Join(lines[max(0, len(lines)-provider.LogLines):], "\n")}
}

// withLog returns the error of an app that has not become ready as an [OutputError]
// with the end of the container's log, which is about to be removed with the container.
func withLog(ctx context.Context, err error, c *pool.Container) error {
	ctx, cancel := context.WithTimeout(ctx, logTimeout)
	defer cancel()
	log, _ := c.Factory.Log(ctx, c.ID) // the failure is reported even without a log
	return withOutput(err, log)
}
