package certs

import (
	"context"
	"log/slog"
	"maps"
	"slices"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// newZapLogger returns a logger for certmagic that writes to log at debug level, since the renewer
// logs the outcomes. It drops certmagic's own debug lines, which contain HTTP headers.
func newZapLogger(log *slog.Logger) *zap.Logger { return zap.New(slogCore{log}) }

// slogCore is a [zapcore.Core] that writes to a [slog.Logger].
type slogCore struct{ log *slog.Logger }

// Enabled reports whether entries of this level are logged: those above zap's
// debug level are, if slog's debug level is on.
func (c slogCore) Enabled(level zapcore.Level) bool {
	return level > zapcore.DebugLevel && c.log.Enabled(context.Background(), slog.LevelDebug)
}

func (c slogCore) With(fields []zapcore.Field) zapcore.Core {
	return slogCore{c.log.With(slogAttrs(fields)...)}
}

func (c slogCore) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if c.Enabled(entry.Level) {
		return checked.AddCore(entry, c)
	}
	return checked
}

// Write logs an entry at debug level, with its message under the key "step".
func (c slogCore) Write(entry zapcore.Entry, fields []zapcore.Field) error {
	c.log.With("step", entry.Message).Debug("acme", slogAttrs(fields)...)
	return nil
}

func (slogCore) Sync() error { return nil }

// slogAttrs converts zap's fields to slog's attributes, sorted by key.
func slogAttrs(fields []zapcore.Field) (attrs []any) {
	encoder := zapcore.NewMapObjectEncoder()
	for _, field := range fields {
		field.AddTo(encoder)
	}
	for _, key := range slices.Sorted(maps.Keys(encoder.Fields)) {
		attrs = append(attrs, slog.Any(key, encoder.Fields[key]))
	}
	return attrs
}
