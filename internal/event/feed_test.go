package event

import (
	"strconv"
	"sync"
	"testing"

	"dormouse/watcher"
)

func drain(events <-chan watcher.Event) (messages string) {
	for e := range events {
		messages += e.Message
	}
	return messages
}

func TestSlowSubscriberMissesEventsAndDelaysNobody(t *testing.T) {
	var f Feed
	f.Publish(watcher.Event{Message: "before"})
	slow, cancelSlow := f.Subscribe(2)
	quick, cancelQuick := f.Subscribe(9)
	for i := range 5 {
		f.Publish(watcher.Event{Message: strconv.Itoa(i)})
	}
	cancelSlow()
	cancelSlow()
	f.Publish(watcher.Event{Message: "5"})
	cancelQuick()
	if slow, quick := drain(slow), drain(quick); slow != "01" || quick != "012345" || f.Dropped() != 3 {
		t.Errorf("slow got %q, quick %q, and %d were dropped", slow, quick, f.Dropped())
	}
}

func TestEachEventIsDeliveredOrCountedAsDropped(t *testing.T) {
	const publishers, each = 4, 500
	var f Feed
	events, cancel := f.Subscribe(8)
	delivered := make(chan string)
	go func() { delivered <- drain(events) }()
	var working sync.WaitGroup
	for range publishers {
		working.Go(func() {
			for range each {
				_, leave := f.Subscribe(publishers * each) // others come and go meanwhile
				f.Publish(watcher.Event{Message: "."})
				leave()
			}
		})
	}
	working.Wait()
	cancel()
	if got := uint64(len(<-delivered)) + f.Dropped(); got != publishers*each {
		t.Errorf("%d events are accounted for, want %d", got, publishers*each)
	}
}
