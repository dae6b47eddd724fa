package e2e

import (
	"context"
	"database/sql"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"dormouse/internal/testenv"
)

var soakFaults = flag.String("soak-faults", "", "a pattern for the faults that the soak brings about")

// worstOutcome is the worst that a fault may do to a client.
type worstOutcome int

const (
	// delay fails no request.
	delay worstOutcome = iota
	// errorAnswer gives HTTP clients a status that says so, and ends other connections.
	errorAnswer
	// hangUp ends any connection, as the death of the server must.
	hangUp
)

// fault is brought about by cause, which returns once it is over.
type fault struct {
	name  string
	worst worstOutcome
	cause func(*soak)
}

var faults = []fault{
	{"server killed", hangUp, func(s *soak) { s.kill(); s.start() }},
	{"server killed in a freeze", hangUp, (*soak).killInAFreeze},
	{"clock set back", hangUp, func(s *soak) { s.shiftTimes(24 * time.Hour) }},
	{"clock set forward", hangUp, func(s *soak) { s.shiftTimes(-24 * time.Hour) }},
	{"server suspended", delay, (*soak).suspend},

	{"engine away", errorAnswer, func(s *soak) { s.engine.setModeFor(away, s.span) }},
	{"engine away in a freeze", errorAnswer, (*soak).loseEngineInAFreeze},
	{"engine restarts", errorAnswer, func(s *soak) { s.killAppsWhile(away) }},
	{"engine hangs", errorAnswer, (*soak).hangEngine},
	{"event stream dropped", delay, func(s *soak) { s.engine.setModeFor(streamless, s.span) }},
	{"events lost", delay, func(s *soak) { s.engine.setModeFor(forgetful, s.span) }},
	{"apps killed unannounced", errorAnswer, func(s *soak) { s.killAppsWhile(streamless) }},

	{"apps killed", errorAnswer, (*soak).killApps},
	{"apps out of memory", errorAnswer, (*soak).exhaustMemory},
	{"apps deaf", delay, (*soak).ignoreStopSignals},

	{"sink hangs", delay, func(s *soak) { s.sink.setModeFor(hanging, min(s.longSpan, 35*time.Second)) }},
	{"sink fails", delay, func(s *soak) { s.sink.setModeFor(erring, s.span); s.sink.setModeFor(away, s.span) }},
	{"disk full", errorAnswer, (*soak).fillDisk},
}

func TestSoakUnderFaults(t *testing.T) {
	t.Parallel()
	s := newSoak(t, testenv.Tmpfs(t, 256*mib))
	chosen := slices.DeleteFunc(slices.Clone(faults), func(f fault) bool { return !regexp.MustCompile(*soakFaults).MatchString(f.name) })
	s.random.Shuffle(len(chosen), func(i, j int) { chosen[i], chosen[j] = chosen[j], chosen[i] })
	play := func(restarts bool) {
		s.underTraffic(func() {
			s.awaitRecovery()
			for _, f := range chosen {
				if restarts == (f.worst == hangUp) {
					s.inject(f)
				}
			}
		})
		s.checkFailures(fault{name: "no fault"})
	}
	// Those that end the server come first, so that one process lives through all the others.
	play(true)
	before := s.atRest()
	play(false)
	s.wantNoLeak(before)
	s.audit(func(id string) bool { return strings.Contains(id, "-get-") })
}

func (s *soak) inject(f fault) {
	s.checkFailures(fault{name: "no fault"})
	began := time.Now()
	f.cause(s)
	over := time.Now()
	s.awaitRecovery()
	s.t.Logf("%s %s, for %.1f s: %d requests failed, and all was well %.1f s later",
		began.Format(time.TimeOnly), f.name, over.Sub(began).Seconds(), s.checkFailures(f), time.Since(over).Seconds())
}

// clearStatus is a refusal that gives its cause.
var clearStatus = regexp.MustCompile(`^(50[2347] \S|the app says: .*no space left)`)

// checkFailures checks the failures since it was last called, and counts them.
func (s *soak) checkFailures(f fault) int {
	failures := s.takeFailures()
	for _, failure := range failures {
		plainHTTP := strings.Contains(failure.id, "-get-") || strings.Contains(failure.id, "-post-")
		switch {
		case errors.Is(failure.err, context.DeadlineExceeded):
			s.t.Errorf("%s: %s had neither an answer nor an error within %s", f.name, failure.id, clientLimit)
		case f.worst == delay, f.worst == errorAnswer && plainHTTP && !clearStatus.MatchString(failure.err.Error()):
			s.t.Errorf("%s: %s has failed: %v", f.name, failure.id, failure.err)
		}
	}
	return len(failures)
}

func (r *relay) setModeFor(mode relayMode, span time.Duration) {
	r.set(mode)
	time.Sleep(span)
	r.set(passing)
}

// hangEngine has a wake run out of time meanwhile. The engine starts that container afterwards, for nobody.
func (s *soak) hangEngine() {
	s.engine.set(hanging)
	answer := s.Get("impatient")
	want(s.t, answer.Status, http.StatusGatewayTimeout)
	contains(s.t, answer.Body, "the engine has not started the container")
	s.engine.setModeFor(hanging, s.longSpan)
}

// suspend is, to the server, a jump forward of all its clocks.
func (s *soak) suspend() {
	testenv.Check(s.t, syscall.Kill(s.PID(), syscall.SIGSTOP))
	time.Sleep(s.span)
	testenv.Check(s.t, syscall.Kill(s.PID(), syscall.SIGCONT))
}

// shiftTimes moves the times in the database and on a tenant's files while the server is down,
// which to the server is a clock that has moved the other way. Nothing visits that tenant afterwards.
func (s *soak) shiftTimes(by time.Duration) {
	file := writeFile(s.t, s.Claim("idler"), "note", "")
	s.kill()
	db, err := sql.Open("sqlite", s.Data("dormouse.db"))
	testenv.Check(s.t, err)
	_, err = db.ExecContext(s.t.Context(), strings.ReplaceAll(`
		UPDATE claims SET created_at = created_at + @, completed_at = completed_at + @, active_at = active_at + @, used_at = used_at + @ WHERE completed_at > 0;
		UPDATE containers SET created_at = created_at + @;
		UPDATE syncs SET synced_at = synced_at + @, retry_at = retry_at + @`, "@", fmt.Sprint(by.Milliseconds())))
	testenv.Check(s.t, errors.Join(err, db.Close(), os.Chtimes(file, time.Time{}, time.Now().Add(by))))
	s.start()
	s.awaitTenant("idler", "released")
}

// inAFreeze calls strike once the engine has paused a tenant for a snapshot, before the server hears of that.
// It returns the end of the tenant's one request, which has been open all the while.
func (s *soak) inAFreeze(strike func()) (finish func() error) {
	tenant := s.newTenant("busy")
	ended := make(chan error, 1)
	go func() {
		ctx, cancel := context.WithTimeout(s.t.Context(), clientLimit)
		defer cancel()
		_, err := tenant.call(ctx, http.MethodPost, "/busy", "")
		tenant.http.CloseIdleConnections()
		ended <- err
	}()
	var state string
	testenv.Eventually(s.t, "the tenant is busy", func() bool {
		state = s.Claim("busy")
		info, err := os.Stat(filepath.Join(state, "busy"))
		return err == nil && time.Since(info.ModTime()) < 100*time.Millisecond
	})
	id, struck := s.docker.Inspect(s.t, s.status("busy").ContainerID, "{{.Id}}"), make(chan struct{})
	once := sync.OnceFunc(func() { close(struck); strike() })
	s.engine.answered.Store(new(func(r *http.Request) {
		if strings.HasSuffix(r.URL.Path, id+"/pause") { // with a request open, that is no sleep
			once()
		}
	}))
	defer s.engine.answered.Store(nil)
	select {
	case <-struck:
		once() // returns when the strike is over
	case <-time.After(clientLimit):
		s.t.Fatal("the tenant was never frozen")
	}
	want(s.t, s.docker.State(s.t, id), "paused")
	return func() error {
		writeFile(s.t, state, "enough", "")
		defer os.Remove(filepath.Join(state, "enough"))
		return <-ended
	}
}

func (s *soak) killInAFreeze() {
	finish := s.inAFreeze(s.kill)
	_ = finish() // it has gone with the server
	s.start()
}

func (s *soak) loseEngineInAFreeze() {
	finish := s.inAFreeze(func() { s.engine.set(away) })
	s.engine.setModeFor(away, s.span)
	if err := finish(); err != nil {
		s.t.Errorf("the request that was open during the freeze: %v", err)
	}
}

func (s *soak) killApps() {
	if running := s.running(); len(running) > 0 {
		_ = exec.Command("docker", append([]string{"kill"}, running...)...).Run() // some may have stopped since
	}
}

// killAppsWhile the engine is away does what its restart does, to the soak's containers alone.
func (s *soak) killAppsWhile(mode relayMode) {
	s.engine.set(mode)
	s.killApps()
	s.engine.setModeFor(mode, s.span)
}

// postToAllApps posts to every app at once, and has check see each outcome.
func (s *soak) postToAllApps(path string, check func(error) bool) {
	ctx, cancel := context.WithTimeout(s.t.Context(), clientLimit)
	defer cancel()
	var all sync.WaitGroup
	for _, sleeper := range s.sleepers {
		all.Go(func() {
			if _, err := sleeper.call(ctx, http.MethodPost, path, ""); !check(err) {
				s.t.Errorf("%s of %s has ended with the error %v", path, sleeper.name, err)
			}
		})
	}
	all.Wait()
}

func (s *soak) exhaustMemory() {
	s.postToAllApps("/hog", func(err error) bool { return err != nil && strings.HasPrefix(err.Error(), "502 ") })
}

// ignoreStopSignals lasts until a service has had to be killed.
func (s *soak) ignoreStopSignals() {
	s.postToAllApps("/deaf", func(err error) bool { return err == nil })
	name := s.services[1]
	started := s.docker.Inspect(s.t, name, "{{.State.StartedAt}}")
	testenv.Eventually(s.t, name+" has been stopped", func() bool { return s.docker.Inspect(s.t, name, "{{.State.StartedAt}}") != started })
}

func (s *soak) fillDisk() {
	for began := time.Now(); time.Since(began) < 2*s.span; time.Sleep(100 * time.Millisecond) {
		// Again and again, since the server makes room.
		if file, err := os.OpenFile(filepath.Join(s.volume, "filler"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600); err == nil {
			for block := make([]byte, mib); err == nil; {
				_, err = file.Write(block)
			}
			want(s.t, errors.Is(err, syscall.ENOSPC), true)
			file.Close()
		}
	}
	unfill(s.t, s.volume)
}
