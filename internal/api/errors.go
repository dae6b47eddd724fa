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

// busyRetry is the Retry-After of a refusal that should pass quickly.
const busyRetry = time.Second

// errBadRequest is a request that cannot be understood.
var errBadRequest = errors.New("bad request")

// ownError is a failure of our database or disk, for which no service is to blame.
type ownError struct{ error }

func (e ownError) Unwrap() error { return e.error }

func ours(err error) error {
	if err == nil {
		return nil
	}
	return ownError{err}
}

// Failure is how an error is told over HTTP.
type Failure struct {
	Status     int
	RetryAfter time.Duration
	Body       Error
}

// Explain gives an error its status, code and details.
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
		f.RetryAfter = busyRetry
	}
	return f
}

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
		{snapshot.ErrNameTaken, http.StatusConflict, "snapshot_name_taken"},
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
	if errors.As(err, new(ownError)) {
		return http.StatusInternalServerError, "internal_error"
	}
	if exitCode(err) != nil {
		return http.StatusBadGateway, "service_exited"
	}
	return http.StatusBadGateway, "service_failed"
}

func (f Failure) send(w http.ResponseWriter) {
	if f.RetryAfter > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(int(math.Ceil(f.RetryAfter.Seconds()))))
	}
	reply(w, f.Status, f.Body)
}

// answer serves what respond returns, or its error.
func answer[T Body](respond func(*http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if body, err := respond(r); err != nil {
			Explain(err).send(w)
		} else {
			reply(w, http.StatusOK, body)
		}
	}
}
