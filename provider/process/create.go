package process

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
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
	// The ports of made processes lie below those that kernels hand out unasked.
	firstPort, portCount = 10000, 10000
	// nominalPort stands for the port of a made process, whichever that is.
	nominalPort = 80
)

// Create implements [provider.Factory]. A process has no mounts and no network
// of its own, so it is told its directories and its port: STATE_DIR and the
// like, and PORT.
func (p *Provider) Create(_ context.Context, b provider.Blueprint) (string, error) {
	data, err := json.Marshal(b)
	if err == nil {
		err = os.WriteFile(filepath.Join(p.dir, b.Name+blueprintSuffix), data, 0o600)
	}
	if err == nil {
		err = p.addMade(b)
	}
	if err != nil {
		return "", recordFailure(err)
	}
	p.announce()
	return b.Name, nil
}

func (p *Provider) loadMade() error {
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
		// One that a crash tore has never run. It is still there to be removed.
		b := provider.Blueprint{Name: name}
		_ = json.Unmarshal(data, &b)
		if err := p.addMade(b); err != nil {
			return err
		}
	}
	return err
}

func (p *Provider) addMade(b provider.Blueprint) error {
	declared := config.Process{
		Service: config.Service{Name: b.Name}, Dir: b.WorkingDir,
		Command: slices.Concat(b.Entrypoint, b.Command), Environment: b.Environment,
	}
	if b.Gate != nil {
		declared.Command = slices.Concat([]string{b.Gate.Launcher, provider.LaunchCommand, b.Gate.Dir}, declared.Command)
	}
	prog := newProgram(p, declared)
	prog.made, prog.labels, prog.healthcheck = true, b.Labels, provider.HealthcheckFrom(b.Healthcheck, nil)
	for _, v := range b.Volumes {
		name := strings.ToUpper(strings.NewReplacer("-", "_", ".", "_").Replace(v.Name))
		prog.dirs = append(prog.dirs, name+"_DIR="+b.Dirs[v.Name])
	}
	err := prog.loadRecordLocked() // nobody else has prog yet

	p.mu.Lock()
	defer p.mu.Unlock()
	p.programs[b.Name] = prog // even after a failure, so that it can be removed
	if prog.record.Port != 0 {
		p.ports[b.Name] = prog.record.Port
	}
	return err
}

// assignPort finds a free port that no other of our processes has, since one
// that is still booting holds its port in name only.
func (p *Provider) assignPort(name string) (uint16, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	taken := map[uint16]bool{}
	for _, port := range p.ports {
		taken[port] = true
	}
	for range portCount {
		port := firstPort + rand.N[uint16](portCount)
		if taken[port] {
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

// Rejoin implements [provider.Factory]. Loopback is always in reach.
func (p *Provider) Rejoin(context.Context, string) error { return nil }

// Log implements [provider.Factory].
func (p *Provider) Log(_ context.Context, name string) (provider.Output, error) {
	const end = provider.LogLines << 10
	if _, err := p.program(name); err != nil {
		return nil, err
	}
	file, err := os.Open(p.path(name, logSuffix))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	_, _ = file.Seek(-end, io.SeekEnd) // a shorter one is read from its start
	return io.ReadAll(io.LimitReader(file, end))
}

// Remove implements [provider.Factory].
func (p *Provider) Remove(ctx context.Context, name string) error {
	prog, err := p.program(name)
	if err != nil || !prog.made {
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
	defer p.announce()
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.programs, name)
	delete(p.ports, name)
	return nil
}

// Made implements [provider.Factory]. Our directory is one installation's, so all that is in it counts.
func (p *Provider) Made(context.Context, string) (names []string, _ error) {
	for _, prog := range p.all() {
		if prog.made {
			names = append(names, prog.name)
		}
	}
	return names, nil
}
