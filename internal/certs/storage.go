package certs

import (
	"context"
	"crypto/rand"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/certmagic"
	"github.com/puzpuzpuz/xsync/v4"

	"dormouse/internal/store"
	"dormouse/internal/syncx"
)

const (
	// lockTTL is how long a lock lasts after its node is lost. Its holder renews it three times in that period.
	lockTTL = 30 * time.Second
	// lockPollInterval is how often a waiter tries to take a lock that is held.
	lockPollInterval = 500 * time.Millisecond
)

// databaseStorage is a [certmagic.Storage] that keeps files and locks in the database.
type databaseStorage struct {
	store.CertificateTable
	ttl time.Duration
	// held has the locks that this node holds, by name.
	held *xsync.Map[string, heldLock]
}

// heldLock is a lock in the database, with the goroutine that renews it.
type heldLock struct {
	holder   string
	renewing *syncx.Group
}

// NewDatabaseStorage returns storage for ACME that all the nodes which use db share.
func NewDatabaseStorage(db *store.Store) certmagic.Storage {
	return &databaseStorage{CertificateTable: db.Certificates(), ttl: lockTTL, held: xsync.NewMap[string, heldLock]()}
}

// Exists reports whether key is a file or a directory. It reports false if the database fails.
func (s *databaseStorage) Exists(ctx context.Context, key string) bool {
	_, err := s.ListFiles(ctx, key)
	return err == nil
}

// Stat describes the file or directory at key, or fails with [fs.ErrNotExist].
func (s *databaseStorage) Stat(ctx context.Context, key string) (certmagic.KeyInfo, error) {
	files, err := s.ListFiles(ctx, key)
	if err != nil {
		return certmagic.KeyInfo{}, err
	}
	// A directory has the time of its first file. certmagic uses that time to find the newest account.
	info := certmagic.KeyInfo{Key: key, Modified: files[0].Modified}
	if files[0].Path == key {
		info.Size, info.IsTerminal = files[0].Size, true
	}
	return info, nil
}

// List returns the files and directories in dir, sorted. If recursive is set, it includes all that is below them.
func (s *databaseStorage) List(ctx context.Context, dir string, recursive bool) (keys []string, err error) {
	files, err := s.ListFiles(ctx, dir)
	for _, file := range files {
		below, ok := strings.CutPrefix(file.Path, dir+"/")
		if !ok {
			continue
		}
		key := dir
		for name := range strings.SplitSeq(below, "/") {
			key = path.Join(key, name)
			keys = append(keys, key)
			if !recursive {
				break
			}
		}
	}
	slices.Sort(keys)
	return slices.Compact(keys), err
}

// Lock waits for the named lock, and keeps renewing it until Unlock. If the
// renewals fail for a whole TTL, the worst result is a second order.
func (s *databaseStorage) Lock(ctx context.Context, name string) error {
	holder := rand.Text()
	for {
		if locked, err := s.TryLock(ctx, name, holder, s.ttl); err != nil {
			return err
		} else if locked {
			break
		}
		if err := syncx.Sleep(ctx, lockPollInterval); err != nil {
			return err
		}
	}
	renewing := syncx.NewGroup(ctx)
	renewing.Go(func() {
		runEvery(renewing.Context(), s.ttl/3, func() {
			// A renewal is never cancelled, since it could then still commit after the release.
			_, _ = s.TryLock(context.WithoutCancel(ctx), name, holder, s.ttl)
		})
	})
	if expired, ok := s.held.LoadAndStore(name, heldLock{holder, renewing}); ok {
		expired.renewing.Close() // another of this node's orders had the lock, and let it expire
	}
	return nil
}

// Unlock stops renewing the named lock, and releases it. It does nothing if this node does not hold the lock.
func (s *databaseStorage) Unlock(ctx context.Context, name string) error {
	lock, ok := s.held.LoadAndDelete(name)
	if !ok {
		return nil
	}
	lock.renewing.Close()
	return s.ReleaseLock(ctx, name, lock.holder)
}
