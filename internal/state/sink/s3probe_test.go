package sink_test

import (
	"context"
	"errors"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"dormouse/internal/state/sink"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/s3server"
)

// wantWords wants no error if words is empty.
func wantWords(t *testing.T, err error, words string) {
	t.Helper()
	if (err == nil) != (words == "") || err != nil && !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want %q", err, words)
	}
}

func TestAProbeNamesTheCause(t *testing.T) {
	refusing := func(status int, code string) func(*s3server.Server) {
		return func(s *s3server.Server) {
			s.Intercept(func(w http.ResponseWriter, r *http.Request) bool { return s3server.Refuse(w, r, status, code, "") })
		}
	}
	hanging := func(s *s3server.Server) {
		s.Intercept(func(http.ResponseWriter, *http.Request) bool { time.Sleep(time.Minute); return true })
	}
	for name, tc := range map[string]struct {
		spoil                    func(*s3server.Server)
		forSnapshots, forBackups string
	}{
		"R2":          {(*s3server.Server).ImitateR2, "", ""},
		"Object Lock": {(*s3server.Server).ImitateObjectLock, "", ""},
		"B2":          {(*s3server.Server).ImitateB2, "conditional_writes: false", ""},
		"Google":      {(*s3server.Server).ImitateGoogle, "conditional_writes: false", ""},
		"races":       {func(s *s3server.Server) { s.LoseRaces("If-Match") }, "loses races", ""},
		"region":      {(*s3server.Server).ImitateGarage, "set region", "set region"},
		"clock":       {refusing(403, "RequestTimeTooSkewed"), "clock", "clock"},
		"hanging":     {hanging, "not responded in 10s", "not responded in 10s"},
	} {
		t.Run(name, func(t *testing.T) {
			onFakeClock(t, func(t *testing.T, s store) { //nolint:thelper // it is the test itself
				tc.spoil(s.Server)
				for purpose, want := range map[sink.Purpose]string{sink.ForSnapshots: tc.forSnapshots, sink.ForBackups: tc.forBackups} {
					warnings, err := sink.Probe(t.Context(), s.Sink, "t/", purpose)
					wantWords(t, err, want)
					wantAdvice(t, err)
					wantWords(t, errors.Join(warnings...), "")
				}
				wantNoObjects(t, s)
			})
		})
	}
}

// wantNoObjects asks the server directly, since the sink's listings hide a probe's objects.
func wantNoObjects(t *testing.T, s store) {
	t.Helper()
	if keys := s.Keys(); len(keys) > 0 {
		t.Errorf("the bucket has %q", keys)
	}
}

func TestAProbeCleansUpWhenItIsSlowOrGivenUp(t *testing.T) {
	for _, giveUp := range []bool{false, true} {
		onFakeClock(t, func(t *testing.T, s store) { //nolint:thelper // it is the test itself
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			s.Intercept(func(_ http.ResponseWriter, r *http.Request) bool {
				if !giveUp {
					time.Sleep(5 * time.Second)
				} else if r.Header.Get("If-Match") != "" {
					cancel()
					return true
				}
				return false
			})
			if _, err := sink.Probe(ctx, s.Sink, "t/", sink.ForSnapshots); (err != nil) != giveUp {
				t.Errorf("got %v", err)
			}
			wantNoObjects(t, s)
		})
	}
}

func TestAProbeSparesTheFirstSwapItsOwn(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s store) { //nolint:thelper // it is the test itself
		_, err := sink.Probe(t.Context(), s.Sink, "t/", sink.ForSnapshots)
		testenv.Check(t, err)
		var requests atomic.Int32
		s.Intercept(func(http.ResponseWriter, *http.Request) bool { requests.Add(1); return false })
		_, err = s.Swap(t.Context(), "t/head", "", nil)
		if err != nil || requests.Load() != 1 {
			t.Errorf("got %v after %d requests", err, requests.Load())
		}
	})
}

func TestAStoreWhoseNameDoesNotResolveIsUnreachable(t *testing.T) {
	settings := startS3(t).Settings()
	s := sink.NewDialing(settings, func(context.Context, string, string) (net.Conn, error) {
		return nil, &net.OpError{Op: "dial", Err: &net.DNSError{Err: "no such host", IsNotFound: true}}
	})
	if _, err := sink.Probe(t.Context(), s, "t/", sink.ForSnapshots); !sink.IsUnreachable(err) {
		t.Errorf("got %v", err)
	}
}

func TestAProbeMakesNoDirectory(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "unmounted")
	_, err := sink.Probe(t.Context(), sink.Dir(dir), "t/", sink.ForSnapshots)
	testenv.Check(t, err)
	if _, err := os.Stat(dir); err == nil {
		t.Error("the directory was made")
	}
	testenv.Check(t, os.WriteFile(dir, nil, 0o600))
	_, err = sink.Probe(t.Context(), sink.Dir(dir), "t/", sink.ForSnapshots)
	wantWords(t, err, "not a directory")
}
