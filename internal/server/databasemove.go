package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"

	"dormouse/config"
	"dormouse/internal/store"
)

// MoveDatabase copies the data directory's SQLite database and certificates to
// settings.Database. From then on, a server uses the directory only with PostgreSQL.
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
	moved, err := from.MoveTo(ctx, to, os.DirFS(dir.path(certificatesDir)))
	if err != nil {
		return nil, err
	}
	if err := dir.write(postgresFile, postgresNote); err != nil {
		return nil, fmt.Errorf("everything was moved, but: %w; make the file %s yourself", err, dir.path(postgresFile))
	}
	return moved, nil
}
