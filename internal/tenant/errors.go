package tenant

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/internal/tenant/pool"
	"dormouse/provider"
)

// The reasons for which an operation on a tenant can fail.
var (
	ErrBadID         = errors.New("a tenant's id is 1 to 63 letters, digits, hyphens, underscores and dots, and begins with a letter or a digit")
	ErrUnknownPool   = pool.ErrUnknown
	ErrWhichPool     = errors.New("several pools fit; name one")
	ErrUnknownTenant = errors.New("no such tenant; claim it first")
	ErrNotClaimed    = errors.New("the tenant has no claim; claim it first")
	ErrPoolFull      = pool.ErrFull
	ErrPoolBroken    = pool.ErrBroken
	ErrTooManyNew    = errors.New("too many new tenants; try again in a moment")
	ErrTooManyExecs  = errors.New("too many commands are running; wait for one, or raise limits.max_execs")
	ErrExecTimeout   = errors.New("the command outlasted its timeout")
	ErrHookFailed    = errors.New("a hook failed")
	ErrReleased      = errors.New("the claim has been released")
	ErrSyncOff       = errors.New("the workload takes no snapshots on request; set sync.policy.manual to true")
	ErrClosed        = state.ErrClosed
)

// The codes of an [ExpiredError].
const (
	LifetimeExceeded = "max_lifetime_exceeded"
	IdleExceeded     = "idle_timeout_exceeded"
)

// ExpiredError is the error for a claim that has reached its max_lifetime or max_idle.
type ExpiredError struct {
	store.Expiry
}

func (e *ExpiredError) Error() string { return "the claim has expired. " + e.Sentence() }

// Sentence returns a sentence for users, with the reason, the time elapsed and the limit.
func (e *ExpiredError) Sentence() string {
	format := "It was idle for %s, and the limit is %s."
	if e.Code == LifetimeExceeded {
		format = "It lasted %s, and the limit is %s."
	}
	return fmt.Sprintf(format, e.Elapsed.Round(100*time.Millisecond), e.Limit)
}

// maxOutput is how many bytes of output an [OutputError] keeps.
const maxOutput = 4 << 10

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

// checkID returns [ErrBadID] unless id is a valid id for a tenant.
func checkID(id string) error {
	const alphanumeric = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"
	if id == "" || len(id) > 63 || strings.IndexByte(alphanumeric, id[0]) < 0 || strings.Trim(id, alphanumeric+"-_.") != "" {
		return ErrBadID
	}
	return nil
}
