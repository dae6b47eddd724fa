package sink

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// Busy reports whether any operation on a directory has yet to return.
func Busy(dir string) bool {
	inFlight.mu.Lock()
	defer inFlight.mu.Unlock()
	return inFlight.loads[dir] != nil
}

// hungMount stands in for a filesystem whose calls ignore their context until it recovers.
type hungMount struct {
	t         *testing.T
	recovered chan struct{}
	blocked   atomic.Int64
}

func onHungMount(t *testing.T, test func(*hungMount)) {
	t.Helper()
	t.Parallel()
	synctest.Test(t, func(t *testing.T) { test(&hungMount{t: t, recovered: make(chan struct{})}) })
}

func (m *hungMount) hang(ctx context.Context, op operation) error {
	op.dir = m.t.Name()
	_, err := runOperation(ctx, &op, func(context.Context) (int64, error) {
		m.blocked.Add(1)
		<-m.recovered
		return m.blocked.Add(-1), nil
	})
	return err
}

// expect runs an operation that would succeed at once.
func (m *hungMount) expect(op operation, want error, after time.Duration) {
	m.t.Helper()
	op.dir = m.t.Name()
	began := time.Now()
	_, err := runOperation(m.t.Context(), &op, func(context.Context) (bool, error) { return true, nil })
	if took := time.Since(began); !errors.Is(err, want) || took != after {
		m.t.Errorf("got %v after %s, want %v after %s", err, took, want, after)
	}
}

func (m *hungMount) recover() {
	close(m.recovered)
	synctest.Wait()
}

func TestAHungDirectoryFailsFastAndHoldsBoundedThreads(t *testing.T) {
	onHungMount(t, func(m *hungMount) {
		write := operation{kind: writing}
		var callers sync.WaitGroup
		began := time.Now()
		for range 1000 {
			callers.Go(func() {
				if err := m.hang(m.t.Context(), write); !errors.Is(err, errHung) {
					m.t.Errorf("got %v", err)
				}
			})
		}
		callers.Wait()
		if took := time.Since(began); took > stallTimeout+time.Second || m.blocked.Load() != maxActive {
			m.t.Errorf("the callers took %s, and left %d calls blocked", took, m.blocked.Load())
		}
		m.expect(write, errHung, 0)
		m.expect(operation{kind: reading}, nil, 0)

		for range 10 * maxBlocked {
			time.Sleep(failFastPeriod)
			_ = m.hang(m.t.Context(), write)
		}
		if m.blocked.Load() != maxBlocked {
			m.t.Errorf("%d calls are blocked, want %d", m.blocked.Load(), maxBlocked)
		}
		m.recover()
		m.expect(write, nil, 0)
	})
}

func TestOneCallThatNeverReturnsDoesNotCloseTheDirectoryForGood(t *testing.T) {
	onHungMount(t, func(m *hungMount) {
		defer m.recover()
		_ = m.hang(m.t.Context(), operation{})
		m.expect(operation{}, errHung, 0)
		time.Sleep(failFastPeriod)
		m.expect(operation{}, nil, 0)
		m.expect(operation{}, nil, 0)
	})
}

func TestAnObjectIsNotReadWhileAnAbandonedWriteMayReplaceIt(t *testing.T) {
	onHungMount(t, func(m *hungMount) {
		ctx, cancel := context.WithTimeout(m.t.Context(), time.Second)
		defer cancel()
		if err := m.hang(ctx, operation{kind: writing, keys: []string{"ann/head"}}); !errors.Is(err, context.DeadlineExceeded) {
			m.t.Errorf("got %v", err)
		}
		m.expect(operation{keys: []string{"bob/head"}}, nil, 0)
		m.expect(operation{keys: []string{"ann/head"}}, errHung, stallTimeout-time.Second)
		m.expect(operation{keys: []string{"ann/"}}, errHung, 0)
		m.recover()
		m.expect(operation{keys: []string{"ann/head"}}, nil, 0)
	})
}

func TestASlowOperationIsNotAStalledOne(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		_, err := runOperation(t.Context(), &operation{dir: t.Name()}, func(ctx context.Context) (_ bool, err error) {
			for range 10 {
				time.Sleep(stallTimeout - time.Second)
				err = checkpoint(ctx)
			}
			return true, err
		})
		if err != nil {
			t.Error(err)
		}
	})
}
