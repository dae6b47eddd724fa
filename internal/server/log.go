package server

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"maps"
	"slices"
	"time"

	"dormouse/config"
	"dormouse/internal/event"
	"dormouse/watcher"
)

// NewLogger returns the logger that the settings ask for, and its level.
func NewLogger(w io.Writer, settings config.Server) (*slog.Logger, *slog.LevelVar) {
	level := new(slog.LevelVar)
	level.Set(settings.LogLevel)
	options := &slog.HandlerOptions{Level: level}
	if settings.LogFormat == config.LogJSON {
		return slog.New(slog.NewJSONHandler(w, options)), level
	}
	return slog.New(slog.NewTextHandler(w, options)), level
}

// logEvent writes an event to the log, at the level that suits its type.
func logEvent(log *slog.Logger, e watcher.Event) {
	attrs := []slog.Attr{slog.String("service", e.Service)}
	level, message := slog.LevelInfo, string(e.Type)
	switch {
	case isRoutine(e):
		level = slog.LevelDebug
	case e.Type == watcher.EventError:
		level, message = slog.LevelError, "wake failed"
	case e.Type == watcher.EventTrouble, e.Type == event.Replaced, e.Err != nil:
		level = slog.LevelWarn
	}
	if e.Took > 0 {
		attrs = append(attrs, slog.String("took", e.Took.Round(time.Millisecond).String()))
	} else {
		attrs = append(attrs, slog.String("detail", e.Message))
	}
	if e.Err != nil {
		attrs = append(attrs, slog.String("error", e.Err.Error()))
	}
	for _, name := range slices.Sorted(maps.Keys(e.Figures)) {
		attrs = append(attrs, slog.Int64(name, e.Figures[name]))
	}
	if exit, ok := errors.AsType[*watcher.ExitError](e.Err); ok {
		attrs = append(attrs, slog.Int("exit_code", exit.Code))
	}
	log.LogAttrs(context.Background(), level, message, attrs...) //nolint:sloglint // event types are constants
}

// isRoutine reports whether an event is only of passing interest: a step in
// the middle of a wake, or a periodic check of the cache.
func isRoutine(e watcher.Event) bool {
	return slices.Contains([]watcher.EventType{
		watcher.EventWakingDependency, watcher.EventDependencyReady, watcher.EventContainerWoke, watcher.EventWaitingReady,
		event.CacheCheck,
	}, e.Type)
}
