package store

import (
	"context"
	"errors"
	"io/fs"
	"time"
)

// CertificateFile describes one of the files that ACME keeps: a certificate, a key, an account or a challenge.
type CertificateFile struct {
	// Path is separated by slashes.
	Path     string
	Size     int64
	Modified time.Time
}

// atOrUnder selects the path $1 and those below it, through the index: '0' is the byte after '/'.
const atOrUnder = `(path = $1 OR path >= $1 || '/' AND path < $1 || '0')`

var errHeld = errors.New("another holds the lock")

func (s *Store) putCertificateFile(path string, content []byte) statement {
	return stmt(`INSERT INTO certificates (path, content, modified_at) VALUES ($1, $2, `+s.now+`)
		ON CONFLICT (path) DO UPDATE SET content = excluded.content, modified_at = excluded.modified_at`,
		path, append([]byte{}, content...)) // nil would be NULL
}

// PutCertificateFile writes a file.
func (s *Store) PutCertificateFile(ctx context.Context, path string, content []byte) error {
	return s.commit(ctx, s.putCertificateFile(path, content))
}

// CertificateFile returns a file's content, or [fs.ErrNotExist].
func (s *Store) CertificateFile(ctx context.Context, path string) ([]byte, error) {
	found, err := query(ctx, s, stmt(`SELECT content FROM certificates WHERE path = $1`, path), column[[]byte])
	if err != nil {
		return nil, err
	} else if len(found) == 0 {
		return nil, fs.ErrNotExist
	}
	return found[0], nil
}

// CertificateFiles returns the file at path and those under it, in order.
func (s *Store) CertificateFiles(ctx context.Context, path string) ([]CertificateFile, error) {
	return query(ctx, s, stmt(`SELECT path, length(content), modified_at FROM certificates WHERE `+atOrUnder+` ORDER BY path`, path),
		func(f *CertificateFile) []any { return []any{&f.Path, &f.Size, timeIn(&f.Modified)} })
}

// DeleteCertificateFiles deletes the file at path and those under it.
func (s *Store) DeleteCertificateFiles(ctx context.Context, path string) error {
	return s.commit(ctx, stmt(`DELETE FROM certificates WHERE `+atOrUnder, path))
}

// HoldCertificateLock takes or renews a lock for a time, unless another holds it.
func (s *Store) HoldCertificateLock(ctx context.Context, name, holder string, term time.Duration) (held bool, err error) {
	hold := stmt(`INSERT INTO certificate_locks (name, holder, expires_at) VALUES ($1, $2, `+s.now+` + $3)
		ON CONFLICT (name) DO UPDATE SET holder = excluded.holder, expires_at = excluded.expires_at
		WHERE certificate_locks.holder = $2 OR certificate_locks.expires_at <= `+s.now, name, holder, term.Milliseconds())
	hold.unchanged = errHeld
	if err = s.commit(ctx, hold); errors.Is(err, errHeld) {
		return false, nil
	}
	return err == nil, err
}

// ReleaseCertificateLock gives a lock up, unless another has taken it since.
func (s *Store) ReleaseCertificateLock(ctx context.Context, name, holder string) error {
	return s.commit(ctx, stmt(`DELETE FROM certificate_locks WHERE name = $1 AND holder = $2`, name, holder))
}
