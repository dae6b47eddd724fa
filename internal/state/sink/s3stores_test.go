//nolint:thelper // the functions that take a sink are the tests themselves
package sink_test

import (
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"dormouse/config"
	"dormouse/internal/state/sink"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/s3server"
)

func unconditional(settings config.Sink) config.Sink {
	settings.NoConditionalWrites = true
	return settings
}

// with returns the same store through another sink.
func (s store) with(settings config.Sink) store {
	s.Sink = sink.NewDialing(settings, s.network.dial)
	return s
}

// wantToWork does each thing that snapshots need of a sink.
func wantToWork(t *testing.T, s store) {
	t.Helper()
	keys := []string{"t/packs/a b+ü", "t/packs/c"}
	fill(t, s, keys...)
	wantRanges(t, s, keys[0])
	first := s.mustSwap(t, "", "one")
	s.mustSwap(t, s.mustSwap(t, first, "two"), "three")
	_, err := s.Swap(t.Context(), "t/head", first, []byte("stale"))
	wantError(t, err, sink.ErrConflict)
	testenv.Check(t, s.Delete(t.Context(), keys...))
	testenv.Check(t, sink.Purge(t.Context(), s.Sink, "t/", everything))
	wantKeys(t, s.List(t.Context(), ""), "t/head")
}

func TestAnotherWritersIdenticalBytesAreNotOurWrite(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		other := s.with(s.Settings())
		version := other.mustSwap(t, s.mustSwap(t, "", "0"), "1")
		// Ceph responds to the loser of a race with 500.
		s.onNextWrite(func(w http.ResponseWriter, r *http.Request) {
			if _, err := other.Swap(t.Context(), "t/head", version, []byte("2")); err != nil {
				t.Error(err)
			}
			s3server.Refuse(w, r, 500, "UnknownError", "")
		})
		_, err := s.Swap(t.Context(), "t/head", version, []byte("2"))
		wantError(t, err, sink.ErrConflict)
	})
}

func TestAStoreThatLosesRacesIsRefused(t *testing.T) {
	for _, header := range []string{"If-None-Match", "If-Match"} {
		onFakeClock(t, func(t *testing.T, s store) {
			s.LoseRaces(header)
			_, err := s.Swap(t.Context(), "t/head", "", []byte("one"))
			wantError(t, err, sink.ErrUnconditional, "racing writes with "+header, "conditional_writes: false")
			wantKeys(t, s.Children(t.Context(), ""))
			wantToWork(t, s.with(unconditional(s.Settings())))
		})
	}
}

func TestStoresWithoutConditionalWritesWorkOnceTheSinkSaysSo(t *testing.T) {
	for name, imitate := range map[string]func(*s3server.Server){
		"B2": (*s3server.Server).ImitateB2, "Garage": (*s3server.Server).ImitateGarage, "Google": (*s3server.Server).ImitateGoogle,
	} {
		t.Run(name, func(t *testing.T) {
			onFakeClock(t, func(t *testing.T, s store) {
				imitate(s.Server)
				settings := s.Settings()
				settings.Region = "garage"
				_, err := s.with(settings).Swap(t.Context(), "t/head", "", []byte("one"))
				wantError(t, err, sink.ErrUnconditional, "conditional_writes: false")
				if strings.Contains(err.Error(), "versioning") {
					t.Errorf("%v blames versioning", err)
				}
				wantKeys(t, s.with(settings).Children(t.Context(), ""))
				wantToWork(t, s.with(unconditional(settings)))
			})
		})
	}
}

func TestWithoutConditionalWritesASwapNoticesAWriterThatOverwritesIt(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		s = s.with(unconditional(s.Settings()))
		version := s.mustSwap(t, "", "one")
		s.onNextWrite(func(w http.ResponseWriter, r *http.Request) {
			s.Respond(w, r)
			plant(s.Server, "t/head")
		})
		_, err := s.Swap(t.Context(), "t/head", version, []byte("two"))
		wantError(t, err, sink.ErrConflict)
	})
}

func TestAStoreMayTakeOneWriteASecondToAKey(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		s.ImitateR2()
		wantToWork(t, s)

		var writes atomic.Int32
		s.Intercept(func(_ http.ResponseWriter, r *http.Request) bool {
			if r.Method == http.MethodPut {
				writes.Add(1)
			}
			return false
		})
		testenv.Check(t, increment(t.Context(), s, "t/counter", 20))
		if writes.Load() >= 2*20 {
			t.Errorf("20 swaps took %d attempts; want each to pass at its second", writes.Load())
		}

		time.Sleep(time.Second)
		var writers errgroup.Group
		for range 4 {
			writers.Go(func() error { return write(t.Context(), s, "t/counter", "") })
		}
		testenv.Check(t, writers.Wait())
	})
}

func TestABucketWithObjectLockGetsItsChecksums(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		s.ImitateObjectLock()
		wantToWork(t, s)

		content, before := strings.Repeat("x", 3<<20), s.Uploaded()
		testenv.Check(t, write(t.Context(), s, "large", content))
		if sent := s.Uploaded() - before; sent != int64(len(content)) {
			t.Errorf("sent %d bytes for %d", sent, len(content))
		}
		testenv.Check(t, write(t.Context(), s.with(s.Settings()), "first", content))
		wantContent(t, s, "first", content)
	})
}

func TestAResponseIsNeverAskedForCompressed(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		fill(t, s, "key")
		requests := record(s.Server)
		wantContent(t, s, "key", "key")
		if got := requests()[0].Header.Get("Accept-Encoding"); got != "identity" {
			t.Errorf("accepted %q", got)
		}
	})
}
