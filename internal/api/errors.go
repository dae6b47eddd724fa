package api

import (
	"errors"
	"math"
	"net/http"
	"strconv"
	"syscall"
	"time"

	"dormouse/internal/cluster"
	"dormouse/internal/state"
	"dormouse/internal/state/cache"
	"dormouse/internal/state/sink"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
	"dormouse/internal/tenant"
	"dormouse/watcher"
)

// defaultRetryAfter is the Retry-After of a 429 or 503 whose cause gives no time of its own.
const defaultRetryAfter = time.Second

// errBadRequest means that a request cannot be understood.
var errBadRequest = errors.New("bad request")

// internalError is a failure of the server's own database or disk, as opposed to a failure of a service.
type internalError struct{ error }

func (e internalError) Unwrap() error { return e.error }

// asInternal marks err as the server's own failure, so that it gets status 500
// unless it has a more specific status. It returns nil for nil.
func asInternal(err error) error {
	if err == nil {
		return nil
	}
	return internalError{err}
}

// Failure is the HTTP response that reports an error.
type Failure struct {
	Status     int
	RetryAfter time.Duration
	Body       Error
}

// Explain returns the HTTP response for an error: its status, code, details and Retry-After.
func Explain(err error) Failure {
	f := Failure{Body: Error{Message: err.Error(), Details: ErrorDetails{ExitCode: exitCode(err)}}}
	f.Status, f.Body.Code = classify(err)
	if expired, ok := errors.AsType[*tenant.ExpiredError](err); ok {
		f.Status, f.Body.Code = http.StatusGone, expired.Code
		f.Body.Details.Reason, f.Body.Details.Expiry = expired.Code, newExpiry(expired.Expiry)
	} else if full, ok := errors.AsType[*cache.Error](err); ok {
		f.Status, f.Body.Code = http.StatusInsufficientStorage, string(full.Code)
		f.Body.Details.Reason, f.Body.Details.NoRoom = string(full.Reason), (*NoRoom)(full)
	}
	if printed, ok := errors.AsType[*tenant.OutputError](err); ok {
		f.Body.Details.Output = printed.Output
	}
	if backoff, ok := errors.AsType[*watcher.BackoffError](err); ok && backoff.RetryAfter > 0 {
		f.RetryAfter = backoff.RetryAfter
	} else if f.Status == http.StatusServiceUnavailable || f.Status == http.StatusTooManyRequests {
		f.RetryAfter = defaultRetryAfter
	}
	return f
}

// classify returns the HTTP status and the API's error code for err. An unknown error counts as the
// failure of a service, with status 502, unless asInternal has marked it.
func classify(err error) (status int, code string) {
	if store.IsFull(err) || errors.Is(err, syscall.EDQUOT) {
		err = syscall.ENOSPC
	}
	for _, kind := range []struct {
		err    error
		status int
		code   string
	}{
		{errBadRequest, http.StatusBadRequest, "bad_request"},
		{errNoFile, http.StatusNotFound, "file_not_found"},
		{errTooLarge, http.StatusRequestEntityTooLarge, "too_large"},
		{state.ErrBadPath, http.StatusBadRequest, "bad_path"},
		{syscall.ENOSPC, http.StatusInsufficientStorage, "disk_full"},
		{store.ErrUnavailable, http.StatusServiceUnavailable, "database_unavailable"},
		{store.ErrNoBackups, http.StatusConflict, "backup_unsupported"},
		{state.ErrBadArchive, http.StatusBadRequest, "bad_archive"},
		{state.ErrBadName, http.StatusBadRequest, "bad_request"},
		{snapshot.ErrNameRefused, http.StatusConflict, "snapshot_name_taken"},
		{snapshot.ErrCurrent, http.StatusConflict, "snapshot_is_current"},
		{state.ErrNothingMapped, http.StatusConflict, "nothing_mapped"},
		{state.ErrOtherPool, http.StatusBadGateway, "state_in_other_pool"},
		{state.ErrUnknownSnapshot, http.StatusNotFound, "snapshot_not_found"},
		{state.ErrConflict, http.StatusConflict, "sync_conflict"},
		{sink.ErrConflict, http.StatusConflict, "sync_conflict"},
		{tenant.ErrSyncOff, http.StatusConflict, "sync_disabled"},
		{state.ErrSnapshotsLost, http.StatusBadGateway, "snapshots_lost"},
		{snapshot.ErrDamaged, http.StatusBadGateway, "snapshot_damaged"},
		{sink.ErrUnconditional, http.StatusBadGateway, "sink_unconditional"},
		{sink.ErrUnavailable, http.StatusServiceUnavailable, "sink_unavailable"},
		{errNoNode, http.StatusNotFound, "node_not_found"},
		{errNoCluster, http.StatusConflict, "no_cluster"},
		{cluster.ErrNoNode, http.StatusServiceUnavailable, "no_node"},
		{cluster.ErrUnreachable, http.StatusServiceUnavailable, "node_unavailable"},
		{store.ErrNotOwner, http.StatusServiceUnavailable, "node_unavailable"},
		{tenant.ErrBound, http.StatusConflict, "tenant_bound"},
		{tenant.ErrBadID, http.StatusBadRequest, "invalid_tenant_id"},
		{tenant.ErrWhichPool, http.StatusBadRequest, "pool_required"},
		{tenant.ErrUnknownPool, http.StatusNotFound, "pool_not_found"},
		{tenant.ErrUnknownTenant, http.StatusNotFound, "tenant_not_found"},
		{tenant.ErrNotClaimed, http.StatusNotFound, "not_claimed"},
		{tenant.ErrReleased, http.StatusConflict, "claim_released"},
		{tenant.ErrPoolFull, http.StatusServiceUnavailable, "pool_full"},
		{tenant.ErrPoolBroken, http.StatusServiceUnavailable, "pool_unavailable"},
		{state.ErrClosed, http.StatusServiceUnavailable, "shutting_down"},
		{tenant.ErrTooManyNew, http.StatusTooManyRequests, "too_many_new_tenants"},
		{tenant.ErrTooManyExecs, http.StatusTooManyRequests, "max_execs_exceeded"},
		{tenant.ErrHookFailed, http.StatusBadGateway, "hook_failed"},
		{tenant.ErrExecTimeout, http.StatusGatewayTimeout, "exec_timeout"},
		{watcher.ErrGone, http.StatusNotFound, "service_not_found"},
		{watcher.ErrBusy, http.StatusConflict, "service_busy"},
		{watcher.ErrTimeout, http.StatusGatewayTimeout, "wake_timeout"},
		{watcher.ErrQueueFull, http.StatusServiceUnavailable, "queue_full"},
		{watcher.ErrUnavailable, http.StatusServiceUnavailable, "engine_unavailable"},
	} {
		if errors.Is(err, kind.err) {
			return kind.status, kind.code
		}
	}
	if errors.As(err, new(internalError)) {
		return http.StatusInternalServerError, "internal_error"
	}
	if exitCode(err) != nil {
		return http.StatusBadGateway, "service_exited"
	}
	return http.StatusBadGateway, "service_failed"
}

// write sends the failure as a JSON response, with a Retry-After in whole seconds if it has one.
func (f Failure) write(w http.ResponseWriter) {
	if f.RetryAfter > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(int(math.Ceil(f.RetryAfter.Seconds()))))
	}
	writeJSON(w, f.Status, f.Body)
}
