package api

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/watcher"
)

// subscribe opens a stream. Leaving it returns what was sent.
func subscribe(ctx context.Context, h http.Handler) (leave func() *httptest.ResponseRecorder) {
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan *httptest.ResponseRecorder, 1)
	go func() { done <- ask(h, request(http.MethodGet, prefix+"/events", "Bearer "+token).WithContext(ctx)) }()
	synctest.Wait()
	return func() *httptest.ResponseRecorder {
		cancel()
		return <-done
	}
}

func TestStreamCarriesEventsAndHeartbeats(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, _ := newAdmin(t)
		leave := subscribe(t.Context(), a.Handler())
		a.Feed.Publish(watcher.Event{
			Time: time.Unix(0, 0).UTC(), Service: "wiki", Type: watcher.EventError, Message: "two\nlines", Took: time.Second, Err: errors.New("why"),
		})
		time.Sleep(heartbeatInterval)
		synctest.Wait()
		w := leave()
		same(t, w.Header().Get("Content-Type"), "text/event-stream")
		same(t, w.Body.String(), ": connected\n\n"+
			`data: {"timestamp":"1970-01-01T00:00:00Z","service":"wiki","type":"error","message":"two\nlines","tookSeconds":1,"error":"why"}`+
			"\n\n: still here\n\n")
	})
}

func TestStreamsAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, _ := newAdmin(t)
		h := a.Handler()
		same(t, ask(h, request(http.MethodHead, prefix+"/events", "Bearer "+token)).Code, http.StatusOK)
		leave := subscribe(t.Context(), h)
		for range maxSubscribers - 1 {
			subscribe(t.Context(), h)
		}
		failure(t, subscribe(t.Context(), h)(), http.StatusServiceUnavailable, "too_many_subscribers")
		leave()
		same(t, subscribe(t.Context(), h)().Code, http.StatusOK)
	})
}
