package process

import (
	"cmp"
	"context"
	"slices"
	"time"

	"dormouse/config"
)

// killPatience is how long a dropped process gets to die of SIGKILL.
const killPatience = 10 * time.Second

// Declare replaces the processes of the server file. A change applies from the
// next start. A process that is left out is no longer listed, and is stopped in
// the background with its stop_signal and stop_timeout. So is one that is given
// a new PORT, where it would never answer. Those that Create made stay as they
// are, and keep their names.
func (p *Provider) Declare(declared []config.Process) {
	p.declaring.Lock()
	defer p.declaring.Unlock()
	defer p.announce()
	for _, process := range declared {
		p.declare(process)
	}
	for _, prog := range p.all() {
		if !prog.made && !slices.ContainsFunc(declared, func(process config.Process) bool { return process.Name == prog.name }) {
			p.drop(prog)
		}
	}
}

// Close waits for the stops that Declare has begun. Other processes stay as they are.
func (p *Provider) Close() {
	p.declaring.Lock()
	defer p.declaring.Unlock()
	p.stopping.Wait()
}

func (p *Provider) declare(process config.Process) {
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
	p.mu.Lock()
	defer p.mu.Unlock()
	if prog.record.PID != 0 && hasNewPort(process, prog.current) {
		p.beginDismissal(prog)
	}
	prog.declared, prog.dropped = process, false
	p.programs[prog.name] = prog
}

func hasNewPort(process, before config.Process) bool {
	return len(process.Routes) > 0 && len(before.Routes) > 0 &&
		!slices.ContainsFunc(before.Routes, func(r config.Route) bool { return r.Port == process.Routes[0].Port })
}

func (p *Provider) drop(prog *program) {
	prog.mu.Lock()
	defer prog.mu.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.programs, prog.name)
	prog.dropped = true
	p.beginDismissal(prog)
}

// beginDismissal needs both locks held.
func (p *Provider) beginDismissal(prog *program) {
	if prog.dismissal == nil {
		p.leaving[prog.name], prog.dismissal = prog, make(chan struct{})
		sleep := prog.declared.Sleep
		p.stopping.Go(func() { p.dismiss(prog, sleep) })
	}
}

func (p *Provider) dismiss(prog *program, sleep config.Sleep) {
	ctx, cancel := context.WithTimeout(context.Background(), sleep.StopTimeout+killPatience)
	defer cancel()
	if prog.stop(ctx, sleep.StopSignal, sleep.StopTimeout) != nil {
		_ = prog.stop(ctx, "", sleep.StopTimeout) // the signal may be unknown here; if this fails too, nothing is left to try
	}
	prog.mu.Lock()
	defer prog.mu.Unlock()
	close(prog.dismissal)
	prog.dismissal = nil
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.leaving, prog.name)
}

// awaitDismissal keeps a start from settling for a run that has been told to end.
func (p *program) awaitDismissal(ctx context.Context) error {
	p.mu.Lock()
	dismissal := p.dismissal
	p.mu.Unlock()
	if dismissal == nil {
		return nil
	}
	select {
	case <-dismissal:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
