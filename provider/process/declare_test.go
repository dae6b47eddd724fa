package process_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/provider"
	"dormouse/provider/process"
)

// reloadable is a provider whose processes are shell scripts.
type reloadable struct {
	*process.Provider
	t   *testing.T
	dir string
}

func newReloadable(t *testing.T) reloadable {
	t.Helper()
	dir := t.TempDir()
	p, err := process.New(dir, nil)
	testenv.Check(t, err)
	t.Cleanup(func() {
		ctx := context.WithoutCancel(t.Context())
		all, _ := p.List(ctx)
		for _, c := range all {
			testenv.Check(t, p.Stop(ctx, c.ID, "SIGKILL", 0))
		}
		p.Close()
	})
	return reloadable{p, t, dir}
}

// declare makes "app" the only process: it runs script, and then idles.
// Its sleeps are short, since a stop waits for one that was forked too late to get the signal.
func (r reloadable) declare(script string, sleep config.Sleep) {
	r.Declare([]config.Process{{
		Service: config.Service{Name: "app", Sleep: sleep}, Dir: r.dir,
		Command: []string{"sh", "-c", script + "; while :; do sleep 0.1 & wait; done"}, Healthcheck: []string{script},
	}})
}

func (r reloadable) inspect() provider.Container {
	r.t.Helper()
	c, err := r.Inspect(r.t.Context(), "app")
	testenv.Check(r.t, err)
	return c
}

func (r reloadable) logs(want string) {
	r.t.Helper()
	testenv.Eventually(r.t, "the log says "+want, func() bool {
		log, _ := os.ReadFile(filepath.Join(r.dir, "app.log"))
		return strings.Contains(string(log), want)
	})
}

func (r reloadable) start(greeting string) (pid int) {
	r.t.Helper()
	testenv.Check(r.t, r.Start(r.t.Context(), "app"))
	r.logs(greeting)
	return r.inspect().PID
}

func alive(pid int) bool { return syscall.Kill(pid, 0) == nil }

func TestDeclareReportsNamesThatComeAndGo(t *testing.T) {
	r, events := newReloadable(t), make(chan provider.Event, 8)
	var watching sync.WaitGroup
	t.Cleanup(watching.Wait)
	watching.Go(func() { _ = r.Watch(t.Context(), func(e provider.Event) { events <- e }) })
	<-events
	told := func(listed int) {
		t.Helper()
		e := <-events
		if all, _ := r.List(t.Context()); e != (provider.Event{Kind: provider.ListChanged, ID: "app"}) || len(all) != listed {
			t.Errorf("event %+v, and List = %+v", e, all)
		}
	}
	r.declare("true", config.Sleep{})
	told(1)
	r.Declare(nil)
	told(0)
	if err := r.Start(t.Context(), "app"); !errors.Is(err, provider.ErrNotFound) {
		t.Errorf("Start = %v; want ErrNotFound", err)
	}
}

func TestChangeAppliesFromTheNextStart(t *testing.T) {
	r := newReloadable(t)
	r.declare("echo old", config.Sleep{})
	pid := r.start("old")
	r.declare("echo new", config.Sleep{})
	if c := r.inspect(); c.PID != pid || c.Healthcheck.Command[0] != "echo old" {
		t.Errorf("the run became %+v, checked by %+v", c, c.Healthcheck)
	}
	testenv.Check(t, r.Stop(t.Context(), "app", "", time.Minute))
	if check := r.inspect().Healthcheck; check.Command[0] != "echo new" {
		t.Errorf("the next run is checked by %+v", check)
	}
	r.start("new")
}

func TestDroppedProcessIsStopped(t *testing.T) {
	for name, test := range map[string]struct {
		trap, farewell string
		sleep          config.Sleep
	}{
		"with its signal":         {`"echo bye; exit" USR1`, "bye", config.Sleep{StopSignal: "SIGUSR1", StopTimeout: time.Hour}},
		"with an unknown signal":  {`"echo bye; exit" TERM`, "bye", config.Sleep{StopSignal: "SIGNONE", StopTimeout: time.Hour}},
		"by force, if it lingers": {`"" TERM`, "", config.Sleep{StopTimeout: 10 * time.Millisecond}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newReloadable(t)
			r.declare("trap "+test.trap+"; echo up", test.sleep)
			pid := r.start("up")
			testenv.Check(t, r.Pause(t.Context(), "app"))
			r.Declare(nil)
			r.Close()
			if alive(pid) {
				t.Error("it is still there")
			}
			r.logs(test.farewell)
		})
	}
}

func TestNameThatReturnsStartsAfterItsOldRunHasEnded(t *testing.T) {
	r := newReloadable(t)
	r.declare(`trap "echo leaving; until [ -e go ]; do sleep 0.01; done; exit" TERM; echo old`, config.Sleep{StopTimeout: time.Minute})
	old := r.start("old")
	r.Declare(nil)
	r.logs("leaving")
	r.declare("echo new", config.Sleep{})
	brief, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	if err := r.Start(brief, "app"); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("Start = %v while the old run lasts", err)
	}
	testenv.Check(t, os.WriteFile(filepath.Join(r.dir, "go"), nil, 0o600))
	pid := r.start("new")
	r.Close()
	if alive(old) || !alive(pid) {
		t.Errorf("old run alive: %t; new run alive: %t", alive(old), alive(pid))
	}
}

func TestDeclareLeavesMadeProcessesAlone(t *testing.T) {
	r := newReloadable(t)
	_, err := r.Create(t.Context(), provider.Blueprint{Name: "app", Container: config.Container{Command: []string{"sh", "-c", "echo made; sleep 600"}}})
	testenv.Check(t, err)
	r.declare("echo declared", config.Sleep{})
	pid := r.start("made")
	r.Declare(nil)
	r.Close()
	if r.inspect().PID != pid {
		t.Error("it was stopped")
	}
}

func TestProcessThatIsDroppedAfterCloseIsStopped(t *testing.T) {
	r := newReloadable(t)
	r.declare("echo hello", config.DefaultSleep())
	pid := r.start("hello")
	defer syscall.Kill(-pid, syscall.SIGKILL) //nolint:errcheck // it should be gone
	r.Close()
	r.Declare(nil)
	r.Close()
	if alive(pid) {
		t.Error("it still runs")
	}
}
