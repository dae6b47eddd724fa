package store

import (
	"context"
	"time"
)

const (
	// maxActivity is how many entries the activity log keeps.
	maxActivity = 10_000
	// maxMessage is how many characters the log keeps of each message, which may quote an app's output.
	maxMessage = 4096
)

// Activity is one entry of the activity log.
type Activity struct {
	ID                     int64
	At                     time.Time
	Service, Type, Message string
}

// AppendActivity appends entries to the activity log, with new IDs and with messages cut to
// maxMessage. It deletes the oldest entries beyond maxActivity.
func (s *Store) AppendActivity(ctx context.Context, entries []Activity) error {
	var statements []statement
	for _, a := range entries {
		statements = append(statements, stmt(`INSERT INTO activity (at, service, type, message) VALUES ($1, $2, $3, substr($4, 1, $5))`,
			millis(a.At), a.Service, a.Type, a.Message, maxMessage))
	}
	return s.db.commit(ctx, append(statements, stmt(`DELETE FROM activity WHERE id <= (SELECT MAX(id) FROM activity) - $1`, maxActivity))...)
}

// Activity returns up to limit entries of the activity log whose ID is below before, newest first.
func (s *Store) Activity(ctx context.Context, before int64, limit int) ([]Activity, error) {
	return query(ctx, s.db, stmt(`SELECT id, at, service, type, message FROM activity WHERE id < $1 ORDER BY id DESC LIMIT $2`, before, limit),
		func(a *Activity) []any { return []any{&a.ID, scanTime(&a.At), &a.Service, &a.Type, &a.Message} })
}
