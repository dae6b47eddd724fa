package tenant

import (
	"context"
	"strings"
	"time"

	"dormouse/provider"
)

const (
	maxOutput = 4 << 10
	// logPatience is how long a claim that has failed waits for the app's log.
	logPatience = 2 * time.Second
)

// OutputError is the failure of an app or a hook, with the last that it printed.
// That may hold secrets, so it is no part of the message, which is logged.
type OutputError struct {
	error
	Output string
}

func (e *OutputError) Unwrap() error { return e.error }

func withOutput(err error, output provider.Output) error {
	text := strings.TrimRight(string(output), "\r\n")
	lines := strings.Split(text[max(0, len(text)-maxOutput):], "\n")
	return &OutputError{err, strings.Join(lines[max(0, len(lines)-provider.LogLines):], "\n")}
}

// withLog is for an app that has not come up. Its log is about to go with its container.
func (m *Manager) withLog(err error, c *container) error {
	ctx, cancel := context.WithTimeout(m.ctx, logPatience)
	defer cancel()
	log, _ := c.factory.Log(ctx, c.ID) // the failure stands without it
	return withOutput(err, log)
}
