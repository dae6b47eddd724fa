package server

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"dormouse/internal/api"
	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/watcher"
)

// backupCheck is how often it is asked whether a backup is due.
const backupCheck = time.Minute

// postgresNote is for whoever opens postgresFile. Only that file's presence counts.
const postgresNote = "This directory belongs with a PostgreSQL database. Any " + store.FileName + " here is out of date."

// openStore opens the database, and keeps its activity log and its backups.
func (s *Server) openStore(ctx context.Context, dir dataDir) (err error) {
	if s.store, err = s.chooseStore(ctx, dir); err != nil {
		return err
	}
	s.atClose(func() { s.store.Close() })
	if s.store.Shared() {
		node, err := dir.installation()
		if err != nil {
			return err
		}
		s.store.SetNode(node)
	}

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

	s.keepBackups()
	return nil
}

// chooseStore refuses to change databases unasked: the other's claims would be lost, and their containers removed.
func (s *Server) chooseStore(ctx context.Context, dir dataDir) (*store.Store, error) {
	url, marked := string(s.current().Database), dir.has(postgresFile)
	switch {
	case url == "" && marked:
		return nil, fmt.Errorf("the data directory %s uses PostgreSQL; name that database with --database, or delete %s to go back to SQLite and lose what has changed since",
			dir, dir.path(postgresFile))
	case url == "":
		return store.Open(ctx, string(dir), s.log)
	case !marked && dir.has(store.FileName):
		return nil, fmt.Errorf(`%s has not been moved to PostgreSQL; run "dormouse database move", or name another data directory with --data`, dir.path(store.FileName))
	}
	db, err := store.Connect(ctx, url, s.log)
	if err == nil && !marked {
		if err = dir.write(postgresFile, postgresNote); err != nil {
			db.Close()
		}
	}
	return db, err
}

func (s *Server) keepBackups() {
	if s.store.Shared() {
		if s.current().BackupInterval != 0 {
			s.log.Warn("no backups are made; set backup_interval to 0 once you have your own", "error", store.ErrNoBackups)
		}
		return
	}
	s.every(min(cmp.Or(s.current().BackupInterval, backupCheck), backupCheck), func(ctx context.Context) {
		if interval := s.current().BackupInterval; interval == 0 || time.Since(s.store.LastBackup()) < interval {
			return
		}
		if _, err := s.backup(ctx); err != nil && ctx.Err() == nil {
			s.log.Error("the periodic backup failed", "error", err)
		}
	})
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
		err := s.store.AppendActivity(ctx, batch)
		if err != nil && !failing {
			s.log.Warn("the activity log is losing entries", "error", err)
		}
		batch, failing = nil, err != nil
	}
}
