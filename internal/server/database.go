package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"dormouse/config"
	"dormouse/internal/api"
	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/internal/syncx"
	"dormouse/watcher"
)

// backupCheckInterval is how often the server checks whether a backup is due.
const backupCheckInterval = time.Minute

// postgresNote is the text of postgresFile, for a person who opens it. The server checks only that the file exists.
const postgresNote = "This directory belongs with a PostgreSQL database. Any " + store.FileName + " here is out of date."

// openStore opens the database, and reads or creates the installation's id. It also starts the
// activity log and the periodic backups.
func (s *Server) openStore(ctx context.Context) (err error) {
	if s.store, err = s.chooseStore(ctx); err != nil {
		return err
	}
	s.atClose(func() { s.store.Close() })
	if s.installation, err = s.dir.installation(); err != nil {
		return err
	}
	if s.store.IsPostgres() {
		s.store.SetNode(s.installation)
	}

	recorder := syncx.NewGroup(ctx)
	s.atClose(recorder.Close)
	events, unsubscribe := s.feed.Subscribe(eventBacklog)
	s.atClose(unsubscribe)
	// The context is never cancelled, so that the events still queued at shutdown are written.
	recorder.Go(func() { s.recordActivity(context.WithoutCancel(ctx), events) })

	s.startBackups()
	return nil
}

// chooseStore opens SQLite or PostgreSQL, as the settings say, and marks a data directory that uses PostgreSQL. It
// refuses a directory that was last used with the other, because that database's claims would be lost and their
// containers removed.
func (s *Server) chooseStore(ctx context.Context) (*store.Store, error) {
	url, marked := string(s.current().Database), s.dir.has(postgresFile)
	switch {
	case url == "" && marked:
		return nil, fmt.Errorf("the data directory %s uses PostgreSQL; name that database with --database, or delete %s to go back to SQLite and lose what has changed since",
			s.dir, s.dir.path(postgresFile))
	case url == "":
		return store.Open(ctx, string(s.dir), s.log)
	case !marked && s.dir.has(store.FileName):
		return nil, fmt.Errorf(`%s has not been moved to PostgreSQL; run "dormouse database move", or name another data directory with --data`, s.dir.path(store.FileName))
	}
	db, err := store.Connect(ctx, url, s.log)
	if err == nil && !marked {
		if err = s.dir.write(postgresFile, postgresNote); err != nil {
			db.Close()
		}
	}
	return db, err
}

// startBackups backs a SQLite database up whenever the last backup is older than backup_interval, until the
// server closes. For PostgreSQL it only warns that no backups are made. An interval of 0 turns both off.
func (s *Server) startBackups() {
	if s.store.IsPostgres() {
		if s.current().BackupInterval != 0 {
			s.log.Warn("no backups are made; set backup_interval to 0 once you have your own", "error", store.ErrNoBackups)
		}
		return
	}
	s.every(min(cmp.Or(s.current().BackupInterval, backupCheckInterval), backupCheckInterval), func(ctx context.Context) {
		if interval := s.current().BackupInterval; interval == 0 || time.Since(s.store.LastBackup()) < interval {
			return
		}
		if _, err := s.backup(ctx); err != nil && ctx.Err() == nil {
			s.log.Error("the periodic backup failed", "error", err)
		}
	})
}

// backup backs the database up, and uploads the copy to the backup sink if one is configured.
func (s *Server) backup(ctx context.Context) (b api.Backup, err error) {
	if b.Path, err = s.store.Backup(ctx); err == nil && s.current().BackupSink.Type != "" {
		b.Key, err = state.SendBackup(ctx, s.current().BackupSink, b.Path)
	}
	return b, err
}

// recordActivity writes events, apart from routine ones, to the activity log until the channel is closed.
// Each batch has the events that arrived while the previous batch was written, up to eventBacklog. A batch
// that cannot be written is dropped, with one warning for each series of failures.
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
		if len(events) > 0 && len(batch) < eventBacklog || len(batch) == 0 {
			continue
		}
		err := s.store.AppendActivity(ctx, batch)
		if err != nil && !failing {
			s.log.Warn("the activity log is losing entries", "error", err)
		}
		batch = nil
		failing = err != nil
	}
}

// MoveDatabase copies the data directory's SQLite database and certificates to settings.Database, and marks the directory, so
// that a server uses it only with PostgreSQL. It fails if a server is using the directory, or if it is marked already.
func MoveDatabase(ctx context.Context, settings config.Server, log *slog.Logger) ([]store.Moved, error) {
	dir := dataDir(settings.Data)
	if _, err := os.Stat(dir.path(store.FileName)); err != nil {
		return nil, fmt.Errorf("find the database to move: %w; give the server's --config or --data", err)
	}
	unlock, err := dir.lock()
	if errors.Is(err, ErrInUse) {
		return nil, fmt.Errorf("%w %s; stop it first", ErrInUse, dir)
	} else if err != nil {
		return nil, err
	}
	defer unlock()
	if dir.has(postgresFile) {
		return nil, fmt.Errorf("%s has been moved already, and may be out of date; to move it all the same, delete %s",
			dir.path(store.FileName), dir.path(postgresFile))
	}

	from, err := store.Open(ctx, string(dir), log)
	if err != nil {
		return nil, err
	}
	defer from.Close()
	to, err := store.Connect(ctx, string(settings.Database), log)
	if err != nil {
		return nil, err
	}
	defer to.Close()
	node, err := dir.installation()
	if err != nil {
		return nil, err
	}
	to.SetNode(node)
	moved, err := from.CopyToPostgres(ctx, to, os.DirFS(dir.path(certificatesDir)))
	if err != nil {
		return nil, err
	}
	if err := dir.write(postgresFile, postgresNote); err != nil {
		return nil, fmt.Errorf("everything was moved, but: %w; make the file %s yourself", err, dir.path(postgresFile))
	}
	return moved, nil
}
