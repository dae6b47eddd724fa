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
	historyFile      = "history"
	rollCallInterval = 10 * time.Second
	// checkpointInterval is the most that a crash turns into unknown time.
	checkpointInterval = 5 * time.Minute
)

// openHistory rebuilds the services' last day, and adds each event to it. It
// needs the store, and comes before the first service.
func (s *Server) openHistory(ctx context.Context, dir dataDir) *history.History {
	saved, fileErr := os.ReadFile(dir.path(historyFile))
	if errors.Is(fileErr, fs.ErrNotExist) {
		fileErr = nil
	}
	log, logErr := s.store.Activity(ctx, math.MaxInt64, math.MaxInt32) // the log has a limit of its own
	h, err := history.Rebuild(saved, log)
	if err := errors.Join(fileErr, logErr, err); err != nil {
		s.log.Warn("the dashboard's timeline may lack some of the last day", "error", err)
	}
	s.Subscribe(h.Observe)
	return h
}

// keepHistory holds the history against the services, and saves it, from now
// until the server closes. It comes after the services have started.
func (s *Server) keepHistory(h *history.History, dir dataDir) {
	rollCall := func(context.Context) {
		at := time.Now()
		var present []watcher.Status
		for _, service := range s.view().Services {
			if service.Watched != nil {
				present = append(present, service.Watched.Status())
			}
		}
		h.Reconcile(at, present)
	}
	save := func(ctx context.Context) {
		rollCall(ctx)
		data, err := h.Checkpoint(time.Now())
		if err == nil {
			err = durable.WriteFile(dir.path(historyFile), data)
		}
		if err != nil {
			s.log.Warn("the dashboard's timeline could not be saved", "error", err)
		}
	}
	// At once, so that the log past a checkpoint is of one run, with no downtime hidden in it.
	save(context.Background())
	s.atClose(func() { save(context.Background()) })
	s.every(rollCallInterval, rollCall)
	s.every(checkpointInterval, save)
}
