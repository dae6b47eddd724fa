package api

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"strconv"
	"time"

	"dormouse/config"
	"dormouse/watcher"
)

func (a *Admin) listServices(w http.ResponseWriter, _ *http.Request) {
	reply(w, http.StatusOK, NewOverview(a.View()))
}

// driveService answers with the named service, once action, if any, is done.
func (a *Admin) driveService(action func(*watcher.Service, context.Context) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		name, view := r.PathValue("name"), a.View()
		service, ok := view.Find(name)
		if !ok {
			var names []string
			for _, s := range view.Services {
				names = append(names, s.Name)
			}
			reply(w, http.StatusNotFound, Error{
				Message: fmt.Sprintf("no one service is called %q; %s", name, config.Suggest(name, names, `"dormouse status" lists them`)),
				Code:    "service_not_found",
				Details: ErrorDetails{Service: name},
			})
			return
		}
		if action != nil {
			if err := action(service.Watched, r.Context()); err != nil {
				status, code := classify(err)
				if wait, ok := retryAfter(err); ok {
					w.Header().Set("Retry-After", strconv.Itoa(int(math.Ceil(wait.Seconds()))))
				}
				reply(w, status, Error{err.Error(), code, ErrorDetails{service.Name, exitCode(err)}})
				return
			}
		}
		reply(w, http.StatusOK, newService(service))
	}
}

func retryAfter(err error) (time.Duration, bool) {
	if backoff, ok := errors.AsType[*watcher.BackoffError](err); ok {
		return backoff.RetryAfter, true
	}
	return time.Second, errors.Is(err, watcher.ErrQueueFull)
}

func classify(err error) (status int, code string) {
	switch {
	case errors.Is(err, watcher.ErrGone):
		return http.StatusNotFound, "service_not_found"
	case errors.Is(err, watcher.ErrBusy):
		return http.StatusConflict, "service_busy"
	case errors.Is(err, watcher.ErrTimeout):
		return http.StatusGatewayTimeout, "wake_timeout"
	case errors.Is(err, watcher.ErrQueueFull):
		return http.StatusServiceUnavailable, "queue_full"
	case errors.Is(err, watcher.ErrUnavailable):
		return http.StatusServiceUnavailable, "engine_unavailable"
	case exitCode(err) != nil:
		return http.StatusBadGateway, "service_exited"
	}
	return http.StatusBadGateway, "service_failed"
}
