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
	// killPatience is how long a dropped process gets to die of SIGKILL.
	killPatience = 10 * time.Second
	// dismissRetry is the pause between attempts to stop a dropped process that cannot be looked at.
	dismissRetry = 250 * time.Millisecond
)

// Declare replaces the processes of the server file. A change applies from the
// next start. A process that is left out is no longer listed, and is stopped in
// the background with its stop_signal and stop_timeout. So is one that is given
// a new PORT, where it would never answer. Those that Create made stay as they
// are, and keep their names.
func (p *Provider) Declare(declared []config.Process) {
	p.declaring.Lock()
	defer p.declaring.Unlock()
	p.declareAll(declared, func(string) {})
}

// Redeclare is [Provider.Declare] for a caller that has clients on the processes.
// One that is declared as before under another name goes on running, and the
// result has its new name by the old. drain is called, in the background, before
// a process is stopped, and should return once its clients are done.
func (p *Provider) Redeclare(declared []config.Process, drain func(name string)) (renamed map[string]string) {
	p.declaring.Lock()
	defer p.declaring.Unlock()
	renamed = p.renameAll(declared)
	p.declareAll(declared, drain)
	return renamed
}

func (p *Provider) declareAll(declared []config.Process, drain func(name string)) {
	defer p.announce()
	// First, so that a process that takes over a port finds its predecessor leaving.
	for _, prog := range p.undeclared(declared) {
		p.drop(prog, drain)
	}
	for _, process := range declared {
		p.declare(process, drain)
	}
}

// undeclared lists, by name, the programs of the server file that declared leaves out.
func (p *Provider) undeclared(declared []config.Process) []*program {
	programs := slices.DeleteFunc(p.all(), func(prog *program) bool {
		return prog.made || slices.ContainsFunc(declared, func(process config.Process) bool { return process.Name == prog.name })
	})
	slices.SortFunc(programs, func(a, b *program) int { return cmp.Compare(a.name, b.name) })
	return programs
}

// Close waits for the stops that Declare has begun. Other processes stay as they are.
func (p *Provider) Close() {
	p.declaring.Lock()
	defer p.declaring.Unlock()
	p.stopping.Wait()
}

func (p *Provider) declare(process config.Process, drain func(name string)) {
	p.mu.Lock()
	// A name that returns takes its program back, since two would share one record.
	prog := cmp.Or(p.programs[process.Name], p.leaving[process.Name])
	p.mu.Unlock()
	if prog == nil {
		prog = newProgram(p, process)
	} else if prog.made {
		return
	}
	prog.mu.Lock()
	defer prog.mu.Unlock()
	_ = prog.loadRecordLocked() // each later use tries again, and reports a failure
	p.mu.Lock()
	defer p.mu.Unlock()
	if prog.record.PID != 0 && hasNewPort(process, prog.current) {
		p.beginDismissal(prog, drain)
	}
	prog.declared, prog.dropped = process, false
	p.programs[prog.name] = prog
}

func hasNewPort(process, before config.Process) bool {
	return len(process.Routes) > 0 && len(before.Routes) > 0 &&
		!slices.ContainsFunc(before.Routes, func(r config.Route) bool { return r.Port == process.Routes[0].Port })
}

func (p *Provider) drop(prog *program, drain func(name string)) {
	prog.mu.Lock()
	defer prog.mu.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.programs, prog.name)
	prog.dropped = true
	p.beginDismissal(prog, drain)
}

// beginDismissal needs both locks held.
func (p *Provider) beginDismissal(prog *program, drain func(name string)) {
	if prog.dismissal == nil {
		p.leaving[prog.name], prog.dismissal = prog, make(chan struct{})
		name, sleep := prog.name, prog.declared.Sleep
		p.stopping.Go(func() {
			drain(name)
			p.dismiss(prog, sleep)
		})
	}
}

func (p *Provider) dismiss(prog *program, sleep config.Sleep) {
	ctx, cancel := context.WithTimeout(context.Background(), sleep.StopTimeout+killPatience)
	defer cancel()
	killed, err := prog.stop(ctx, sleep.StopSignal, sleep.StopTimeout)
	for errors.Is(err, provider.ErrUnavailable) && syncx.Sleep(ctx, dismissRetry) == nil {
		killed, err = prog.stop(ctx, sleep.StopSignal, sleep.StopTimeout)
	}
	if err != nil && ctx.Err() == nil {
		killed, err = prog.stop(ctx, "", sleep.StopTimeout) // the signal may be unknown here
	}
	defer p.announce()
	prog.mu.Lock()
	defer prog.mu.Unlock()
	if err != nil {
		p.logger().Warn("cannot stop a process that the server file no longer asks for", "process", prog.name, "error", err)
	} else if killed {
		p.logger().Warn("killed a process that had not exited at the end of its stop_timeout", "process", prog.name, "stop_timeout", sleep.StopTimeout.String())
	}
	if prog.dropped {
		_ = os.Remove(prog.pathLocked(spareSuffix)) // it only takes room
	}
	close(prog.dismissal)
	prog.dismissal = nil
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.leaving, prog.name)
}

// awaitDismissals keeps a start from settling for a run that has been told to
// end: the program's own, or that of another which still has one of its ports.
func (p *Provider) awaitDismissals(ctx context.Context, prog *program) error {
	prog.mu.Lock()
	wanted := prog.declared
	prog.mu.Unlock()
	p.mu.Lock()
	leaving := slices.Collect(maps.Values(p.leaving))
	p.mu.Unlock()
	for _, other := range leaving {
		other.mu.Lock()
		dismissal, inTheWay := other.dismissal, other == prog || sharesPort(wanted, other.current)
		other.mu.Unlock()
		if dismissal == nil || !inTheWay {
			continue
		}
		select {
		case <-dismissal:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func sharesPort(a, b config.Process) bool {
	return slices.ContainsFunc(a.Routes, func(route config.Route) bool {
		return slices.ContainsFunc(b.Routes, func(other config.Route) bool { return other.Port == route.Port })
	})
}
