// Package contract is the test suite that every provider passes.
package contract

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/provider"
)

// Subject is a container of the test app that has never been started.
type Subject struct {
	// Open returns a new provider each time, as a restart of dormouse would.
	Open func() provider.Provider
	ID   string
	// App is the path of the test app in the container, and Port where it listens.
	App   string
	Port  uint16
	Lacks Lacks
}

// Lacks declares what an engine cannot do. The suite then expects the safe substitute that each field describes.
type Lacks struct {
	// ExitCodes means that every exit code is -1.
	ExitCodes bool
	// StopCodes means that the exit code after a stop is -1.
	StopCodes bool
	// Pause means that Pause and Resume are refused, and change nothing.
	Pause bool
	// Signals means that every signal but SIGKILL causes the same orderly stop.
	Signals bool
	// Exec means that Exec is refused, and that no container has a health check.
	Exec bool
	// LastingPause means that a new provider sees a paused container as stopped.
	LastingPause bool
}

// Run tests a provider against the contract. create makes a container that runs
// the test app with args, and has "app check" as its health check.
func Run(t *testing.T, create func(t *testing.T, args ...string) Subject) {
	t.Helper()
	for _, test := range []struct {
		name string
		args []string
		run  func(*fixture)
	}{
		{"lists what was never started", nil, listsWhatWasNeverStarted},
		{"goes through every state, and reports each", nil, goesThroughEveryState},
		{"is picked up as it was left", nil, isPickedUpAsLeft},
		{"reports an exit with its code", []string{"-exit", "7"}, reportsExit},
		{"stops with the given signal", nil, stopsWithSignal},
		{"kills what outlasts its grace", []string{"-linger", "1h"}, killsAfterGrace},
		{"runs commands", nil, runsCommands},
		{"reports what a container consumes", nil, reportsUsage},
		{"does not find an unknown container", nil, doesNotFindUnknownContainer},
	} {
		t.Run(test.name, func(t *testing.T) {
			t.Parallel()
			subject := create(t, test.args...)
			test.run(&fixture{T: t, Subject: subject, p: subject.Open()})
		})
	}
}

const grace = time.Minute

// fixture is one test of the suite, with its container and provider.
type fixture struct {
	*testing.T
	Subject
	p provider.Provider
}

func (t *fixture) must(err error) {
	t.Helper()
	testenv.Check(t, err)
}

func (t *fixture) inspect() provider.Container {
	t.Helper()
	c, err := t.p.Inspect(t.Context(), t.ID)
	t.must(err)
	return c
}

// expectState inspects the container, and ends the test unless it is in the wanted state.
func (t *fixture) expectState(want provider.State) provider.Container {
	t.Helper()
	c := t.inspect()
	if c.State != want {
		t.Fatalf("state = %s; want %s", c.State, want)
	}
	return c
}

// responds reports whether the app responds to an HTTP request within the given time.
func (t *fixture) responds(within time.Duration) bool {
	c := t.inspect()
	address, err := c.Address("", config.Port{Number: t.Port})
	t.must(err)
	client := http.Client{Timeout: within, Transport: &http.Transport{DisableKeepAlives: true}}
	res, err := client.Get("http://" + address.String())
	return err == nil && res.Body.Close() == nil
}

// start starts the container, and waits until the app responds.
func (t *fixture) start() {
	t.Helper()
	t.must(t.p.Start(t.Context(), t.ID))
	testenv.Eventually(t, "the app responds", func() bool { return t.responds(time.Second) })
}

// watch inspects the container at each event about it. It returns a function that
// waits until such an inspection has shown the given state.
func (t *fixture) watch() (awaitEvent func(provider.State)) {
	var mu sync.Mutex
	var seen provider.State
	connected := make(chan struct{})
	var watching sync.WaitGroup
	t.Cleanup(watching.Wait)
	p := t.p
	watching.Go(func() {
		err := p.Watch(t.Context(), func(e provider.Event) {
			if e.Kind == provider.Connected {
				close(connected)
			} else if e.ID == t.ID {
				c, _ := p.Inspect(t.Context(), t.ID) // fails as the test ends
				mu.Lock()
				defer mu.Unlock()
				seen = c.State
			}
		})
		if !errors.Is(err, context.Canceled) {
			t.Errorf("Watch = %v", err)
		}
	})
	<-connected
	return func(want provider.State) {
		t.Helper()
		testenv.Eventually(t, fmt.Sprint("an event reports that it is ", want), func() bool {
			mu.Lock()
			defer mu.Unlock()
			return seen == want
		})
	}
}

func listsWhatWasNeverStarted(t *fixture) {
	all, err := t.p.List(t.Context())
	t.must(err)
	i := slices.IndexFunc(all, func(c provider.Container) bool { return c.ID == t.ID })
	if i < 0 || all[i].State != provider.Stopped || all[i].Name == "" {
		t.Errorf("List = %+v", all)
	}
}

func goesThroughEveryState(t *fixture) {
	ctx, awaitEvent := t.Context(), t.watch()
	t.start()
	awaitEvent(provider.Running)
	first := t.expectState(provider.Running).Started
	t.must(t.p.Start(ctx, t.ID))

	if t.Lacks.Pause {
		if pause, resume := t.p.Pause(ctx, t.ID), t.p.Resume(ctx, t.ID); !errors.Is(pause, provider.ErrRefused) || !errors.Is(resume, provider.ErrRefused) {
			t.Errorf("Pause = %v, and Resume = %v; want ErrRefused", pause, resume)
		}
	} else {
		t.must(t.p.Pause(ctx, t.ID))
		t.expectState(provider.Paused)
		awaitEvent(provider.Paused)
		if t.responds(200 * time.Millisecond) {
			t.Error("the app responds while paused")
		}
		t.must(t.p.Resume(ctx, t.ID))
		awaitEvent(provider.Running)
	}
	if !t.expectState(provider.Running).Started.Equal(first) || !t.responds(grace) {
		t.Error("the same run does not go on")
	}

	t.must(t.p.Stop(ctx, t.ID, "", grace))
	t.expectState(provider.Stopped)
	awaitEvent(provider.Stopped)
	t.must(t.p.Stop(ctx, t.ID, "SIGINT", grace))
	if t.p.Pause(ctx, t.ID) == nil || t.p.Resume(ctx, t.ID) == nil {
		t.Error("a stopped container was paused or resumed")
	}
	t.start()
	if t.inspect().Started.Equal(first) {
		t.Error("the second run cannot be told from the first")
	}
}

func isPickedUpAsLeft(t *fixture) {
	t.start()
	left := provider.Running
	if !t.Lacks.Pause {
		t.must(t.p.Pause(t.Context(), t.ID))
		left = provider.Paused
	}
	started := t.inspect().Started

	t.p = t.Open()
	if t.Lacks.LastingPause {
		t.expectState(provider.Stopped)
		t.start()
		t.p = t.Open()
		t.expectState(provider.Running)
	} else if !t.expectState(left).Started.Equal(started) {
		t.Error("it looks like another run")
	}
	t.must(t.p.Stop(t.Context(), t.ID, "", grace))
	t.expectState(provider.Stopped)
}

// exitedWith checks that the container is stopped with the given exit code, or with -1 if the engine has no exit codes.
func (t *fixture) exitedWith(want int) {
	t.Helper()
	if t.Lacks.ExitCodes {
		want = -1
	}
	if got := t.expectState(provider.Stopped).ExitCode; got != want {
		t.Errorf("exit code = %d; want %d", got, want)
	}
}

// stoppedWith is like exitedWith, for a container that was stopped by the provider.
func (t *fixture) stoppedWith(want int) {
	t.Helper()
	if t.Lacks.StopCodes {
		want = -1
	}
	t.exitedWith(want)
}

func reportsExit(t *fixture) {
	awaitEvent := t.watch()
	t.must(t.p.Start(t.Context(), t.ID))
	// An event from before the start may have shown it stopped too.
	testenv.Eventually(t, "it has exited", func() bool { return t.inspect().State == provider.Stopped })
	awaitEvent(provider.Stopped)
	t.exitedWith(7)
}

func stopsWithSignal(t *fixture) {
	t.start()
	t.must(t.p.Stop(t.Context(), t.ID, "SIGUSR1", grace))
	if t.Lacks.Signals {
		t.stoppedWith(0)
	} else {
		t.stoppedWith(42)
	}
}

func killsAfterGrace(t *fixture) {
	for _, signal := range []config.Signal{"", "SIGTERM"} {
		t.start()
		t.must(t.p.Stop(t.Context(), t.ID, signal, 100*time.Millisecond))
		t.stoppedWith(137)
	}
}

func runsCommands(t *fixture) {
	exec := func(command ...string) provider.ExecResult {
		t.Helper()
		result, err := t.p.Exec(t.Context(), t.ID, command)
		t.must(err)
		return result
	}
	if _, err := t.p.Exec(t.Context(), t.ID, []string{t.App, "check"}); err == nil {
		t.Error("a command ran in a stopped container")
	}
	t.start()
	if t.Lacks.Exec {
		if _, err := t.p.Exec(t.Context(), t.ID, []string{t.App, "check"}); !errors.Is(err, provider.ErrRefused) || t.inspect().Healthcheck != nil {
			t.Errorf("Exec = %v; want ErrRefused, and no health check", err)
		}
		return
	}
	text := strings.Repeat("$HOME; ", 10_000)
	if r := exec(t.App, "say", text, "oh", "3"); string(r.Stdout) != text || string(r.Stderr) != "oh" || r.ExitCode != 3 {
		t.Errorf("got %d bytes, %q and code %d", len(r.Stdout), r.Stderr, r.ExitCode)
	}
	if r := exec(t.inspect().Healthcheck.Command...); r.ExitCode != 0 {
		t.Errorf("the health check gave %d, %q", r.ExitCode, r.Stderr)
	}
	if exec("/no/such/program").ExitCode == 0 {
		t.Error("a missing program succeeded")
	}
}

func reportsUsage(t *fixture) {
	meter, ok := t.p.(provider.Meter)
	if !ok {
		t.Skip("the provider is no Meter")
	}
	read := func() provider.Usage {
		t.Helper()
		usage, err := meter.Usage(t.Context(), t.ID)
		t.must(err)
		return usage
	}
	t.start()
	first := read()
	if first.Memory < 100<<10 || first.Memory > 100<<20 {
		t.Errorf("the app takes %d bytes", first.Memory)
	}
	testenv.Eventually(t, "work shows as CPU time", func() bool {
		for range 20 {
			t.responds(grace)
		}
		return read().CPU > first.CPU
	})
	t.must(t.p.Pause(t.Context(), t.ID))
	if paused := read(); paused.CPU <= first.CPU {
		t.Errorf("a pause took the CPU time back to %s", paused.CPU)
	}
	if _, err := meter.Usage(t.Context(), testenv.Unique("unknown")); !errors.Is(err, provider.ErrNotFound) {
		t.Errorf("Usage of an unknown container = %v; want ErrNotFound", err)
	}
}

func doesNotFindUnknownContainer(t *fixture) {
	ctx, id := t.Context(), testenv.Unique("unknown")
	_, inspectErr := t.p.Inspect(ctx, id)
	_, execErr := t.p.Exec(ctx, id, []string{t.App})
	for i, err := range []error{inspectErr, execErr, t.p.Start(ctx, id), t.p.Pause(ctx, id), t.p.Resume(ctx, id), t.p.Stop(ctx, id, "", 0)} {
		if !errors.Is(err, provider.ErrNotFound) {
			t.Errorf("call %d = %v; want ErrNotFound", i, err)
		}
	}
}
