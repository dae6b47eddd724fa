package process

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"os"
	"slices"
	"time"

	"dormouse/config"
	"dormouse/internal/syncx"
	"dormouse/provider"
)

const (
	// killTimeout is how long a dropped process may take to die after SIGKILL.
	killTimeout = 10 * time.Second
	// stopRetryDelay is the time between attempts to stop a dropped process whose state cannot be read.
	stopRetryDelay = 250 * time.Millisecond
)

// Declare replaces the processes of the server file. A change applies from a process's next start. A
// process that is left out is no longer listed, and is stopped in the background with its stop_signal
// and stop_timeout. So is a running process whose PORT changes, since it would never listen there. The
// processes that [Provider.Create] made stay as they are, and keep their names.
func (p *Provider) Declare(declared []config.Process) {
	p.declaring.Lock()
	defer p.declaring.Unlock()
	p.declareAllLocked(declared, func(string) {})
}

// Redeclare is like [Provider.Declare], for a caller whose clients may be using the
// processes. A process that is declared as before but under another name keeps running, and
// the result maps its old name to the new one. drain is called in the background before a
// process is stopped, and should return once that process's clients are done.
func (p *Provider) Redeclare(declared []config.Process, drain func(name string)) (renamed map[string]string) {
	p.declaring.Lock()
	defer p.declaring.Unlock()
	renamed = p.renameAllLocked(declared)
	p.declareAllLocked(declared, drain)
	return renamed
}

// declareAllLocked drops the programs that declared leaves out, and adds or updates the others. It
// then notifies the running Watch calls. drain is as in [Provider.Redeclare].
func (p *Provider) declareAllLocked(declared []config.Process, drain func(name string)) {
	defer p.notifyWatchCalls()
	// Dropping comes first, so that a process that takes over a port can wait for the
	// previous user of that port to stop.
	for _, prog := range p.undeclaredLocked(declared) {
		p.dropLocked(prog, drain)
	}
	for _, process := range declared {
		p.declareLocked(process, drain)
	}
}

// undeclaredLocked returns the programs of the server file that declared leaves out, sorted by name.
func (p *Provider) undeclaredLocked(declared []config.Process) []*program {
	programs := slices.DeleteFunc(p.allPrograms(), func(prog *program) bool {
		return prog.fromBlueprint || slices.ContainsFunc(declared, func(process config.Process) bool { return process.Name == prog.name })
	})
	slices.SortFunc(programs, func(a, b *program) int { return cmp.Compare(a.name, b.name) })
	return programs
}

// Close waits for the background stops that Declare has begun. Other processes keep running.
func (p *Provider) Close() {
	p.declaring.Lock()
	defer p.declaring.Unlock()
	p.stopping.Close()
	p.stopping = syncx.NewGroup(context.Background()) // for the stops of a later Declare
}

// declareLocked adds a program for process, or updates the program of that name. If the program runs and its port
// has changed, it is stopped in the background. It does nothing if the name belongs to a program that Create made.
func (p *Provider) declareLocked(process config.Process, drain func(name string)) {
	p.mu.Lock()
	// A name that is declared again gets its old program back, since two programs would share one record file.
	prog := cmp.Or(p.programs[process.Name], p.leaving[process.Name])
	p.mu.Unlock()
	if prog == nil {
		prog = newProgram(p, process)
	} else if prog.fromBlueprint {
		return
	}
	prog.mu.Lock()
	defer prog.mu.Unlock()
	_ = prog.loadRecordLocked() // each later use tries again, and reports a failure
	p.mu.Lock()
	defer p.mu.Unlock()
	if prog.record.PID != 0 && hasNewPort(process, prog.current) {
		p.beginBackgroundStopLocked(prog, drain)
	}
	prog.declared = process
	prog.dropped = false
	p.programs[prog.name] = prog
}

// hasNewPort reports whether the PORT of process, which is that of its first route, is not among the
// ports of its earlier declaration. It is false if either has no routes.
func hasNewPort(process, before config.Process) bool {
	return len(process.Routes) > 0 && len(before.Routes) > 0 && !usesPort(before, process.Routes[0].Port)
}

// dropLocked removes a program from p.programs, marks it as dropped so that it cannot start, and
// drains and stops it in the background.
func (p *Provider) dropLocked(prog *program, drain func(name string)) {
	prog.mu.Lock()
	defer prog.mu.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.programs, prog.name)
	prog.dropped = true
	p.beginBackgroundStopLocked(prog, drain)
}

// beginBackgroundStopLocked calls drain and then stops the program's process, both in the background, unless that has
// already begun. Until that is done, the program is in p.leaving and is reported as stopped. It needs both prog.mu and p.mu.
func (p *Provider) beginBackgroundStopLocked(prog *program, drain func(name string)) {
	if prog.backgroundStop != nil {
		return
	}
	name, sleep := prog.name, prog.declared.Sleep
	p.leaving[name], prog.backgroundStop = prog, make(chan struct{})
	p.stopping.Go(func() {
		drain(name)
		p.runBackgroundStop(prog, sleep)
	})
}

// runBackgroundStop stops a program's process with the signal and timeout in sleep, logs a failure or a kill, and
// releases the starts that wait for it. While the state cannot be read it tries again, for up to killTimeout beyond
// that timeout. After any other failure it tries SIGTERM. It also deletes the spare file of a dropped program.
func (p *Provider) runBackgroundStop(prog *program, sleep config.Sleep) {
	ctx, cancel := context.WithTimeout(context.Background(), sleep.StopTimeout+killTimeout)
	defer cancel()
	killed, err := prog.stop(ctx, sleep.StopSignal, sleep.StopTimeout)
	for errors.Is(err, provider.ErrUnavailable) && syncx.Sleep(ctx, stopRetryDelay) == nil {
		killed, err = prog.stop(ctx, sleep.StopSignal, sleep.StopTimeout)
	}
	if err != nil && ctx.Err() == nil {
		killed, err = prog.stop(ctx, "", sleep.StopTimeout) // the signal may not exist on this system
	}
	defer p.notifyWatchCalls()
	prog.mu.Lock()
	defer prog.mu.Unlock()
	if err != nil {
		p.logger().Warn("cannot stop a process that the server file no longer asks for", "process", prog.name, "error", err)
	} else if killed {
		p.logger().Warn("killed a process that had not exited at the end of its stop_timeout", "process", prog.name, "stop_timeout", sleep.StopTimeout.String())
	}
	if prog.dropped {
		_ = os.Remove(prog.pathLocked(spareSuffix)) // it only takes up space
	}
	close(prog.backgroundStop)
	prog.backgroundStop = nil
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.leaving, prog.name)
}

// awaitBackgroundStops waits for the background stops that a start of prog must not overlap:
// that of its own last run, and those of other programs that use one of its ports.
func (p *Provider) awaitBackgroundStops(ctx context.Context, prog *program) error {
	prog.mu.Lock()
	wanted := prog.declared
	prog.mu.Unlock()
	p.mu.Lock()
	leaving := slices.Collect(maps.Values(p.leaving))
	p.mu.Unlock()
	for _, other := range leaving {
		other.mu.Lock()
		done, inTheWay := other.backgroundStop, other == prog || sharesPort(wanted, other.current)
		other.mu.Unlock()
		if done == nil || !inTheWay {
			continue
		}
		select {
		case <-done:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// sharesPort reports whether two processes have a route to the same port.
func sharesPort(a, b config.Process) bool {
	return slices.ContainsFunc(a.Routes, func(r config.Route) bool { return usesPort(b, r.Port) })
}

// usesPort reports whether one of a process's routes leads to port.
func usesPort(process config.Process, port uint16) bool {
	return slices.ContainsFunc(process.Routes, func(r config.Route) bool { return r.Port == port })
}
