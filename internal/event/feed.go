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

// Publish offers e to each subscriber. A subscriber whose backlog is full misses the event.
// An event without a time is given the present time.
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

// Subscribe returns a channel with the events from now on, of which up to backlog may wait unread.
// cancel closes the channel. The events that are in it can still be read.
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
