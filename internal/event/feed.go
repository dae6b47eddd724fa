package event

import (
	"sync"
	"sync/atomic"
	"time"

	"dormouse/watcher"
)

// Feed passes events to subscribers without ever waiting for one. Its zero value is ready to use.
type Feed struct {
	mu          sync.Mutex
	subscribers map[chan watcher.Event]struct{}
	dropped     atomic.Uint64
}

// Publish offers e to each subscriber. One whose backlog is full misses it.
// An event without a time gets the present one.
func (f *Feed) Publish(e watcher.Event) {
	if e.Time.IsZero() {
		e.Time = time.Now()
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for events := range f.subscribers {
		select {
		case events <- e:
		default:
			f.dropped.Add(1)
		}
	}
}

// Subscribe returns the events from now on. Cancelling closes the channel,
// behind those that are still in it.
func (f *Feed) Subscribe(backlog int) (events <-chan watcher.Event, cancel func()) {
	queue := make(chan watcher.Event, backlog)
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.subscribers == nil {
		f.subscribers = map[chan watcher.Event]struct{}{}
	}
	f.subscribers[queue] = struct{}{}
	return queue, sync.OnceFunc(func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		delete(f.subscribers, queue)
		close(queue)
	})
}

// Dropped counts the events that subscribers have missed.
func (f *Feed) Dropped() uint64 { return f.dropped.Load() }
