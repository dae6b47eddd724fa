//nolint:thelper // the functions that take a sink are the tests themselves
package sink_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"dormouse/internal/state/sink"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/s3server"
)

// onNextWrite makes handle respond to the next write instead of the store.
func (s store) onNextWrite(handle http.HandlerFunc) {
	var done atomic.Bool
	s.Intercept(func(w http.ResponseWriter, r *http.Request) bool {
		if r.Method != http.MethodPut || done.Swap(true) {
			return false
		}
		handle(w, r)
		return true
	})
}

func (s store) mustSwap(t *testing.T, expected sink.Version, data string) sink.Version {
	t.Helper()
	version, err := s.Swap(t.Context(), "t/head", expected, []byte(data))
	testenv.Check(t, err)
	wantContent(t, s, "t/head", data)
	return version
}

func TestASwapWhoseResponseIsLostHasSucceeded(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		dropped := func(_ http.ResponseWriter, r *http.Request) {
			s.Respond(httptest.NewRecorder(), r)
			panic(http.ErrAbortHandler)
		}
		s.onNextWrite(dropped) // which is the probe's
		s.mustSwap(t, "", "probed")
		testenv.Check(t, s.Delete(t.Context(), "t/head"))

		s.onNextWrite(dropped)
		version := s.mustSwap(t, "", "created")
		s.onNextWrite(func(w http.ResponseWriter, r *http.Request) {
			s.Respond(httptest.NewRecorder(), r)
			w.WriteHeader(http.StatusBadGateway)
		})
		s.mustSwap(t, s.mustSwap(t, version, "replaced"), "replaced again")
	})
}

func TestARetriedSwapMayHaveLostToAnotherWriter(t *testing.T) {
	for status, code := range map[int]string{409: "ConditionalRequestConflict", 500: "InternalError"} {
		onFakeClock(t, func(t *testing.T, s store) {
			version := s.mustSwap(t, "", "one")
			s.onNextWrite(func(w http.ResponseWriter, r *http.Request) { s3server.Refuse(w, r, status, code, "") })
			version = s.mustSwap(t, version, "two")

			s.onNextWrite(func(w http.ResponseWriter, r *http.Request) {
				plant(s.Server, "t/head")
				s3server.Refuse(w, r, status, code, "")
			})
			_, err := s.Swap(t.Context(), "t/head", version, []byte("three"))
			wantError(t, err, sink.ErrConflict)
			wantContent(t, s, "t/head", "")
		})
	}
}

func TestASwapThatCannotBeReadBackIsNoConflict(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		version := s.mustSwap(t, "", "one")
		var written atomic.Bool
		s.Intercept(func(w http.ResponseWriter, r *http.Request) bool {
			if !written.Swap(true) {
				s.Respond(httptest.NewRecorder(), r)
			} else if r.Method == http.MethodPut {
				return false
			}
			return s3server.Refuse(w, r, 500, "InternalError", "")
		})
		_, err := s.Swap(t.Context(), "t/head", version, []byte("two"))
		wantError(t, err, sink.ErrUnavailable)
	})
}

func TestAMissingObjectIsAConflictButAMissingBucketIsNot(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		version := s.mustSwap(t, "", "one")
		for code, want := range map[string]error{"NoSuchKey": sink.ErrConflict, "NoSuchBucket": sink.ErrUnavailable} {
			s.onNextWrite(func(w http.ResponseWriter, r *http.Request) { s3server.Refuse(w, r, 404, code, "") })
			_, err := s.Swap(t.Context(), "t/head", version, nil)
			wantError(t, err, want)
		}
	})
}

func TestAStoreThatWouldLetAStaleWriterWinIsRefused(t *testing.T) {
	for evidence, flaw := range map[string]func(http.ResponseWriter, *http.Request) bool{
		"in spite of If-None-Match": func(_ http.ResponseWriter, r *http.Request) bool { r.Header.Del("If-None-Match"); return false },
		"in spite of If-Match":      func(_ http.ResponseWriter, r *http.Request) bool { r.Header.Del("If-Match"); return false },
		"501": func(w http.ResponseWriter, r *http.Request) bool {
			return r.Header.Get("If-Match") != "" && s3server.Refuse(w, r, 501, "NotImplemented", "")
		},
		"whose condition held": func(w http.ResponseWriter, r *http.Request) bool {
			return r.Header.Get("If-Match") != "" && s3server.Refuse(w, r, 412, "PreconditionFailed", "")
		},
	} {
		t.Run(evidence, func(t *testing.T) {
			onFakeClock(t, func(t *testing.T, s store) {
				s.Intercept(flaw)
				_, err := s.Swap(t.Context(), "t/head", "", []byte("one"))
				wantError(t, err, sink.ErrUnconditional, evidence, "another store")
				wantKeys(t, s.Children(t.Context(), "")) // the probe's object would show as its folder
			})
		})
	}
}

func TestAStoreGetsAnotherChanceAfterAMinute(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		s.IgnoreConditions(true)
		for range 2 {
			_, err := s.Swap(t.Context(), "t/head", "", []byte("one"))
			wantError(t, err, sink.ErrUnconditional)
			s.IgnoreConditions(false)
			time.Sleep(30 * time.Second)
		}
		s.mustSwap(t, "", "one")
	})
}

func TestOneProbeBesideTheKeyServesAllSwaps(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		requests := record(s.Server)
		var writers sync.WaitGroup
		for _, key := range []string{"t/a", "t/b", "t/c"} {
			writers.Go(func() {
				if _, err := s.Swap(t.Context(), key, "", nil); err != nil {
					t.Error(err)
				}
			})
		}
		writers.Wait()
		time.Sleep(time.Hour)
		s.mustSwap(t, "", "one")
		paths := map[string]bool{}
		for _, r := range requests() {
			if r.Method != http.MethodPut {
				continue
			}
			paths[r.URL.Path] = true
			if !strings.HasPrefix(r.URL.Path, "/dormouse/t/") {
				t.Errorf("went to %s", r.URL.Path)
			}
		}
		const swapped, probed = 4, 4
		if len(paths) != swapped+probed {
			t.Errorf("went to %v", paths)
		}
	})
}

func TestAStoreMayWantItsETagsWithoutQuotes(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) {
		s.Intercept(func(w http.ResponseWriter, r *http.Request) bool {
			return strings.Contains(r.Header.Get("If-Match"), `"`) && s3server.Refuse(w, r, 412, "PreconditionFailed", "")
		})
		first := s.mustSwap(t, "", "one")
		s.mustSwap(t, first, "two")
		_, err := s.Swap(t.Context(), "t/head", first, nil)
		wantError(t, err, sink.ErrConflict)
	})
}
