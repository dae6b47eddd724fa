package store

import (
	"context"
	"errors"
	"io/fs"
	"time"
)

// CertificateTable stores ACME's files and locks, for all the nodes of a cluster.
// Store, Load and Delete are the methods of that name in certmagic's Storage.
type CertificateTable struct{ db *database }

// CertificateFile describes one of the files that ACME keeps: a certificate, a key, an account or a challenge.
type CertificateFile struct {
	// Path is separated by slashes.
	Path     string
	Size     int64
	Modified time.Time
}

// atOrUnder selects the path $1 and the paths below it. It uses the index: '0' is the byte after '/'.
const atOrUnder = `(path = $1 OR path >= $1 || '/' AND path < $1 || '0')`

var errLockHeld = errors.New("another holds the lock")

// upsertFile returns the statement that creates or replaces a file.
func (t CertificateTable) upsertFile(path string, content []byte) statement {
	return stmt(`INSERT INTO certificates (path, content, modified_at) VALUES ($1, $2, `+t.db.now+`)
		ON CONFLICT (path) DO UPDATE SET content = excluded.content, modified_at = excluded.modified_at`,
		path, append([]byte{}, content...)) // nil would be NULL
}

// Store creates or replaces a file.
func (t CertificateTable) Store(ctx context.Context, path string, content []byte) error {
	return t.db.commit(ctx, t.upsertFile(path, content))
}

// Load returns a file's content, or [fs.ErrNotExist].
func (t CertificateTable) Load(ctx context.Context, path string) ([]byte, error) {
	found, err := query(ctx, t.db, stmt(`SELECT content FROM certificates WHERE path = $1`, path), column[[]byte])
	if err != nil {
		return nil, err
	} else if len(found) == 0 {
		return nil, fs.ErrNotExist
	}
	return found[0], nil
}

// ListFiles describes the file at path and the files under it, sorted by path. If there are none, it returns [fs.ErrNotExist].
func (t CertificateTable) ListFiles(ctx context.Context, path string) ([]CertificateFile, error) {
	files, err := query(ctx, t.db, stmt(`SELECT path, length(content), modified_at FROM certificates WHERE `+atOrUnder+` ORDER BY path`, path),
		func(f *CertificateFile) []any { return []any{&f.Path, &f.Size, scanTime(&f.Modified)} })
	if err == nil && len(files) == 0 {
		return nil, fs.ErrNotExist
	}
	return files, err
}

// Delete deletes the file at path and the files under it.
func (t CertificateTable) Delete(ctx context.Context, path string) error {
	return t.db.commit(ctx, stmt(`DELETE FROM certificates WHERE `+atOrUnder, path))
}

// TryLock takes or renews the named lock for ttl, and reports whether it did. It does not wait for another holder.
func (t CertificateTable) TryLock(ctx context.Context, name, holder string, ttl time.Duration) (locked bool, err error) {
	err = t.db.commit(ctx, stmt(`INSERT INTO certificate_locks (name, holder, expires_at) VALUES ($1, $2, `+t.db.now+` + $3)
		ON CONFLICT (name) DO UPDATE SET holder = excluded.holder, expires_at = excluded.expires_at
		WHERE certificate_locks.holder = $2 OR certificate_locks.expires_at <= `+t.db.now, name, holder, ttl.Milliseconds()).orFail(errLockHeld))
	if errors.Is(err, errLockHeld) {
		return false, nil
	}
	return err == nil, err
}

// ReleaseLock releases the named lock. It does nothing if another holder has taken the lock since.
func (t CertificateTable) ReleaseLock(ctx context.Context, name, holder string) error {
	return t.db.commit(ctx, stmt(`DELETE FROM certificate_locks WHERE name = $1 AND holder = $2`, name, holder))
}
