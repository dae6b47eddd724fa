package server

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"slices"
	"time"

	"dormouse/config"
	"dormouse/internal/tenant"
	"dormouse/watcher"
)

// NewLogger returns the logger that the settings ask for.
func NewLogger(w io.Writer, settings config.Server) *slog.Logger {
	options := &slog.HandlerOptions{Level: settings.LogLevel}
	if settings.LogFormat == config.LogJSON {
		return slog.New(slog.NewJSONHandler(w, options))
	}
	return slog.New(slog.NewTextHandler(w, options))
}

func logEvent(log *slog.Logger, e watcher.Event) {
	attrs := []slog.Attr{slog.String("service", e.Service)}
	level, message := slog.LevelInfo, string(e.Type)
	switch {
	case isStep(e):
		level = slog.LevelDebug
	case e.Type == watcher.EventError:
		level, message = slog.LevelError, "wake failed"
	case e.Type == watcher.EventTrouble, e.Type == tenant.EventReplaced:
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
	if exit, ok := errors.AsType[*watcher.ExitError](e.Err); ok {
		attrs = append(attrs, slog.Int("exit_code", exit.Code))
	}
	log.LogAttrs(context.Background(), level, message, attrs...) //nolint:sloglint // event types are constants
}

// isStep tells the middle of a wake, which matters only while it lasts.
func isStep(e watcher.Event) bool {
	return slices.Contains([]watcher.EventType{
		watcher.EventWakingDependency, watcher.EventDependencyReady, watcher.EventContainerWoke, watcher.EventWaitingReady,
	}, e.Type)
}
