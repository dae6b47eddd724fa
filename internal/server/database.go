package server

import (
	"cmp"
	"context"
	"time"

	"dormouse/internal/api"
	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/watcher"
)

// backupCheck is how often it is asked whether a backup is due.
const backupCheck = time.Minute

// openStore opens the database, and keeps its activity log and its backups.
func (s *Server) openStore(ctx context.Context, dir dataDir) (err error) {
	if s.store, err = store.Open(ctx, string(dir), s.log); err != nil {
		return err
	}
	s.atClose(func() { s.store.Close() })

	events, cancel := s.feed.Subscribe(ownBacklog)
	recorded := make(chan struct{})
	go func() {
		defer close(recorded)
		s.recordActivity(context.WithoutCancel(ctx), events)
	}()
	s.atClose(func() {
		cancel()
		<-recorded
	})

	s.every(min(cmp.Or(s.current().BackupInterval, backupCheck), backupCheck), func(ctx context.Context) {
		if interval := s.current().BackupInterval; interval == 0 || time.Since(s.store.LastBackup()) < interval {
			return
		}
		if _, err := s.backup(ctx); err != nil && ctx.Err() == nil {
			s.log.Error("the periodic backup failed", "error", err)
		}
	})
	return nil
}

// backup backs the database up, and sends the copy to the sink for that, if there is one.
func (s *Server) backup(ctx context.Context) (b api.Backup, err error) {
	if b.Path, err = s.store.Backup(ctx); err == nil && s.current().BackupSink.Type != "" {
		b.Key, err = state.SendBackup(ctx, s.current().BackupSink, b.Path)
	}
	return b, err
}

// recordActivity writes events in batches, as many as have come while it wrote the last.
func (s *Server) recordActivity(ctx context.Context, events <-chan watcher.Event) {
	var batch []store.Activity
	var failing bool
	for e := range events {
		if !isRoutine(e) {
			entry := store.Activity{At: e.Time, Service: e.Service, Type: string(e.Type), Message: e.Message}
			if e.Err != nil {
				entry.Message += ": " + e.Err.Error()
			}
			batch = append(batch, entry)
		}
		if len(events) > 0 && len(batch) < ownBacklog || len(batch) == 0 {
			continue
		}
		err := s.store.Record(ctx, batch)
		if err != nil && !failing {
			s.log.Warn("the activity log is losing entries", "error", err)
		}
		batch, failing = nil, err != nil
	}
}
