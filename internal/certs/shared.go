package certs

import (
	"context"
	"crypto/rand"
	"io/fs"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/caddyserver/certmagic"

	"dormouse/internal/store"
	"dormouse/internal/syncx"
)

const (
	// lockTerm is how long a lock outlives a node that is lost. Its holder renews it three times as often.
	lockTerm = 30 * time.Second
	// lockPoll is how often a lock that another holds is asked for.
	lockPoll = 500 * time.Millisecond
)

// shared keeps certmagic's files and locks in the database.
type shared struct {
	db   *store.Store
	term time.Duration

	mu sync.Mutex
	// unlocks has a way to end each lock that is held.
	unlocks map[string]func(context.Context) error
}

// SharedThrough returns the storage of all the nodes that use db.
func SharedThrough(db *store.Store) certmagic.Storage {
	return &shared{db: db, term: lockTerm, unlocks: map[string]func(context.Context) error{}}
}

func (s *shared) Store(ctx context.Context, key string, value []byte) error {
	return s.db.PutCertificateFile(ctx, key, value)
}

func (s *shared) Load(ctx context.Context, key string) ([]byte, error) {
	return s.db.CertificateFile(ctx, key)
}

func (s *shared) Delete(ctx context.Context, key string) error {
	return s.db.DeleteCertificateFiles(ctx, key)
}

func (s *shared) Exists(ctx context.Context, key string) bool {
	_, err := s.files(ctx, key)
	return err == nil
}

func (s *shared) Stat(ctx context.Context, key string) (certmagic.KeyInfo, error) {
	files, err := s.files(ctx, key)
	if err != nil {
		return certmagic.KeyInfo{}, err
	}
	// A directory has its first file's time: by that, certmagic finds the newest account.
	info := certmagic.KeyInfo{Key: key, Modified: files[0].Modified}
	if files[0].Path == key {
		info.Size, info.IsTerminal = files[0].Size, true
	}
	return info, nil
}

func (s *shared) List(ctx context.Context, dir string, recursive bool) (keys []string, err error) {
	files, err := s.files(ctx, dir)
	for _, file := range files {
		below, ok := strings.CutPrefix(file.Path, dir+"/")
		if !ok {
			continue
		}
		key := dir
		for name := range strings.SplitSeq(below, "/") {
			key = path.Join(key, name)
			if keys = append(keys, key); !recursive {
				break
			}
		}
	}
	slices.Sort(keys)
	return slices.Compact(keys), err
}

// files returns at least one, or an error.
func (s *shared) files(ctx context.Context, key string) ([]store.CertificateFile, error) {
	files, err := s.db.CertificateFiles(ctx, key)
	if err == nil && len(files) == 0 {
		err = fs.ErrNotExist
	}
	return files, err
}

// Lock waits for the lock, and keeps renewing it until Unlock. Should that
// fail for a whole term, the worst that follows is a second order.
func (s *shared) Lock(ctx context.Context, name string) error {
	holder := rand.Text()
	for {
		if held, err := s.db.HoldCertificateLock(ctx, name, holder, s.term); err != nil {
			return err
		} else if held {
			break
		}
		if err := syncx.Sleep(ctx, lockPoll); err != nil {
			return err
		}
	}
	holding, stop := context.WithCancel(context.WithoutCancel(ctx))
	var renewing sync.WaitGroup
	renewing.Go(func() {
		every(holding, s.term/3, func() {
			// A renewal that was cut short could still commit, after the release.
			_, _ = s.db.HoldCertificateLock(context.WithoutCancel(holding), name, holder, s.term)
		})
	})

	s.mu.Lock()
	defer s.mu.Unlock()
	lapsed := s.unlocks[name] // another of our own orders, whose term ran out
	s.unlocks[name] = func(ctx context.Context) error {
		stop()
		renewing.Wait()
		if lapsed != nil {
			_ = lapsed(ctx) // it holds nothing
		}
		return s.db.ReleaseCertificateLock(ctx, name, holder)
	}
	return nil
}

func (s *shared) Unlock(ctx context.Context, name string) error {
	s.mu.Lock()
	unlock := s.unlocks[name]
	delete(s.unlocks, name)
	s.mu.Unlock()
	if unlock == nil {
		return nil
	}
	return unlock(ctx)
}
