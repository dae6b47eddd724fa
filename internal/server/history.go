package server

import (
	"context"
	"errors"
	"io/fs"
	"math"
	"os"
	"time"

	"dormouse/internal/durable"
	"dormouse/internal/history"
	"dormouse/watcher"
)

const (
	historyFile       = "history"
	reconcileInterval = 10 * time.Second
	// checkpointInterval is how often the history is saved, and so the longest period that a crash leaves unknown.
	checkpointInterval = 5 * time.Minute
)

// openHistory rebuilds the services' history of the last day from its file and the activity log, and subscribes it to
// events. A failure is only logged. It must run after the database is open and before the first service starts.
func (s *Server) openHistory(ctx context.Context) *history.History {
	saved, fileErr := os.ReadFile(s.dir.path(historyFile))
	if errors.Is(fileErr, fs.ErrNotExist) {
		fileErr = nil
	}
	log, logErr := s.store.Activity(ctx, math.MaxInt64, math.MaxInt32) // the activity log limits its own size
	h, err := history.Rebuild(saved, log)
	if err := errors.Join(fileErr, logErr, err); err != nil {
		s.log.Warn("the dashboard's timeline may lack some of the last day", "error", err)
	}
	s.Subscribe(h.Observe)
	return h
}

// maintainHistory corrects the history by the services' actual states every reconcileInterval. It saves the history to its
// file at once, every checkpointInterval, and when the server closes. It must run after the services have started.
func (s *Server) maintainHistory(h *history.History) {
	reconcile := func(context.Context) {
		at := time.Now()
		var present []watcher.Status
		for _, service := range s.view().Services {
			present = append(present, service.Watched.Status())
		}
		h.Reconcile(at, present)
	}
	save := func(ctx context.Context) {
		reconcile(ctx)
		data, err := h.Checkpoint(time.Now())
		if err == nil {
			err = durable.WriteFile(s.dir.path(historyFile), data)
		}
		if err != nil {
			s.log.Warn("the dashboard's timeline could not be saved", "error", err)
		}
	}
	// Saving at once ensures that the activity log after a checkpoint comes from one run of the server, with no downtime in it.
	save(context.Background())
	s.atClose(func() { save(context.Background()) })
	s.every(reconcileInterval, reconcile)
	s.every(checkpointInterval, save)
}
