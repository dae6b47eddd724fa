package process

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"dormouse/config"
	"dormouse/provider"
	"dormouse/provider/internal/shortage"
)

const (
	blueprintSuffix = ".blueprint"
	// The ports for created processes lie below the ephemeral ports that kernels assign by themselves.
	firstPort, portCount = 10000, 10000
	// nominalPort is the port that a created process is reported to expose. Its real port is in Container.Assigned.
	nominalPort = 80
)

// Create implements [provider.Factory]. It saves the blueprint to a file and adds its program, whose
// id is the blueprint's name. A process has no mounts and no network of its own, so it gets its
// directories and its port as variables: STATE_DIR and the like, and PORT.
func (p *Provider) Create(_ context.Context, b provider.Blueprint) (string, error) {
	data, err := json.Marshal(b)
	if err == nil {
		err = os.WriteFile(filepath.Join(p.dir, b.Name+blueprintSuffix), data, 0o600)
	}
	if err == nil {
		err = p.addFromBlueprint(b)
	}
	if err != nil {
		return "", recordFailure(err)
	}
	p.notifyWatchCalls()
	return b.Name, nil
}

// loadBlueprints adds a program for each blueprint file that an earlier provider's Create left in the directory.
func (p *Provider) loadBlueprints() error {
	entries, err := os.ReadDir(p.dir)
	for _, entry := range entries {
		name, made := strings.CutSuffix(entry.Name(), blueprintSuffix)
		if !made {
			continue
		}
		data, err := os.ReadFile(filepath.Join(p.dir, entry.Name()))
		if err != nil {
			return err
		}
		// A blueprint that a crash left incomplete has never run. It is still added, so that it can be removed.
		b := provider.Blueprint{Name: name}
		_ = json.Unmarshal(data, &b)
		if err := p.addFromBlueprint(b); err != nil {
			return err
		}
	}
	return err
}

// addFromBlueprint adds the program that a blueprint describes, and loads the record of its last run.
// If that fails, it returns the error, but the program is still added.
func (p *Provider) addFromBlueprint(b provider.Blueprint) error {
	declared := config.Process{
		Service: config.Service{Name: b.Name}, Dir: b.WorkingDir,
		Command: slices.Concat(b.Entrypoint, b.Command), Environment: b.Environment,
	}
	if b.Gate != nil {
		declared.Command = slices.Concat([]string{b.Gate.Launcher, provider.LaunchCommand, b.Gate.Dir}, declared.Command)
	}
	prog := newProgram(p, declared)
	prog.fromBlueprint = true
	prog.labels, prog.healthcheck = b.Labels, provider.HealthcheckFrom(b.Healthcheck, nil)
	for _, v := range b.Volumes {
		name := strings.ToUpper(strings.NewReplacer("-", "_", ".", "_").Replace(v.Name))
		prog.dirs = append(prog.dirs, name+"_DIR="+b.Dirs[v.Name])
	}
	err := prog.loadRecordLocked() // no other goroutine has prog yet

	p.mu.Lock()
	defer p.mu.Unlock()
	p.programs[b.Name] = prog // even after a failure, so that it can be removed
	if prog.record.Port != 0 {
		p.ports[b.Name] = prog.record.Port
	}
	return err
}

// assignPort picks a random loopback port that is free, and notes it in p.ports for the named program. It skips
// the ports assigned to other programs, since a process that is still booting does not listen on its port yet.
func (p *Provider) assignPort(name string) (uint16, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	taken := slices.Collect(maps.Values(p.ports))
	for range portCount {
		port := firstPort + rand.N[uint16](portCount)
		if slices.Contains(taken, port) {
			continue
		}
		l, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", port))
		if shortage.Is(err) {
			return 0, err
		} else if err == nil {
			p.ports[name] = port
			return port, l.Close()
		}
	}
	return 0, fmt.Errorf("no port from %d to %d is free", firstPort, firstPort+portCount-1)
}

// Rejoin implements [provider.Factory]. It does nothing, since loopback is always reachable.
func (p *Provider) Rejoin(context.Context, string) error { return nil }

// Remove implements [provider.Factory]. It kills a process that Create made, and
// deletes its files. It leaves declared processes alone.
func (p *Provider) Remove(ctx context.Context, name string) error {
	prog, err := p.program(name)
	if err != nil || !prog.fromBlueprint {
		return nil
	}
	if err := p.Stop(ctx, name, "SIGKILL", 0); err != nil {
		return err
	}
	for _, suffix := range []string{logSuffix, oldLogSuffix, recordSuffix, spareSuffix, blueprintSuffix} {
		if err := os.Remove(p.path(name, suffix)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	defer p.notifyWatchCalls()
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.programs, name)
	delete(p.ports, name)
	return nil
}

// Made implements [provider.Factory]. It ignores the installation's id, since the
// provider's directory belongs to one installation.
func (p *Provider) Made(context.Context, string) (names []string, _ error) {
	for _, prog := range p.allPrograms() {
		if prog.fromBlueprint {
			names = append(names, prog.name)
		}
	}
	return names, nil
}
