package state

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"dormouse/config"
	"dormouse/internal/state/sink"
	"dormouse/internal/syncx"
)

const (
	// probeTimeout bounds one probe of a store.
	probeTimeout = 2 * time.Minute
	// A store that fails its probe gets another after firstReprobe, which doubles up to maxReprobe.
	firstReprobe, maxReprobe = time.Second, time.Minute
)

// sinkUse is one use of a sink: by a workload, or for the database's backups.
type sinkUse struct {
	// place is where the settings are, for a fault to name.
	place    string
	settings config.Sink
	folder   string
	purpose  sink.Purpose
}

func workloadUses(workloads []*config.Workload) (uses []sinkUse) {
	for _, w := range workloads {
		v := vault{Sync: w.Sync, pool: w.ID}
		uses = append(uses, sinkUse{"the workload " + w.ID + ": sync.sink", w.Sync.Sink, v.rosterPrefix(), sink.ForSnapshots})
	}
	return uses
}

func backupUse(settings config.Sink) sinkUse {
	return sinkUse{"the server file: backup_sink", settings, backupPrefix(settings), sink.ForBackups}
}

// store returns the settings without the prefix, which is the caller's to add to each key.
func (u sinkUse) store() config.Sink {
	settings := u.settings
	settings.Prefix = ""
	return settings
}

// probe returns the faults of the sink, and the error if one of them makes it unusable.
func (u sinkUse) probe(ctx context.Context, s sink.Sink) (faults config.Faults, _ error) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	warnings, err := sink.Probe(ctx, s, u.folder, u.purpose)
	if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		err = fmt.Errorf("the store took more than %s over a few small objects; see what slows it", probeTimeout)
	}
	if err != nil {
		fault := u.fault(config.Error, err)
		fault.Effect = "snapshots fail, and tenants' files stay on this disk"
		if u.purpose == sink.ForBackups {
			fault.Effect = "backups stay on this disk"
		}
		faults = append(faults, fault)
	}
	for _, warning := range warnings {
		faults = append(faults, u.fault(config.Warning, warning))
	}
	return faults, err
}

// fault splits an error into its cause, and the way out that follows its last semicolon.
func (u sinkUse) fault(severity config.Severity, err error) config.Fault {
	problem, fix := err.Error(), "check the sink's settings"
	if i := strings.LastIndex(problem, "; "); i >= 0 {
		problem, fix = problem[:i], problem[i+len("; "):]
	}
	if u.settings.Type == config.S3Sink { // a directory's errors name it
		problem = u.store().String() + ": " + problem
	}
	return config.Fault{Severity: severity, Place: u.place, Problem: problem, Fix: fix}
}

// CheckSinks probes the workloads' sinks and that of the backups, once and side by side.
// The unchecked ones are warnings about stores that this machine has no keys for, or no way to.
func CheckSinks(ctx context.Context, workloads []*config.Workload, backups config.Sink) (faults, unchecked config.Faults) {
	uses := append(workloadUses(workloads), backupUse(backups))
	uses = slices.DeleteFunc(uses, func(u sinkUse) bool { return u.settings.Type == "" })
	found, errs := make([]config.Faults, len(uses)), make([]error, len(uses))
	var probing sync.WaitGroup
	for i, u := range uses {
		probing.Go(func() { found[i], errs[i] = u.probe(ctx, sink.New(u.settings)) })
	}
	probing.Wait()

	for i, u := range uses {
		switch err := errs[i]; {
		case sink.IsUnreachable(err):
			fault := u.fault(config.Warning, err)
			fault.Effect = "the store was not checked"
			unchecked = append(unchecked, fault)
		case err != nil && u.settings.Type == config.DirSink: // the server may run as another user, or with other mounts
			faults = append(faults, u.fault(config.Warning, err))
		default:
			faults = append(faults, found[i]...)
		}
	}
	return faults, unchecked
}

// SinkChecker probes the object stores that a server is configured with, in the
// background, and keeps what it has found. A store that fails is probed until it passes.
type SinkChecker struct {
	log     *slog.Logger
	ctx     context.Context
	cancel  context.CancelFunc
	probing sync.WaitGroup

	mu     sync.Mutex // guards probes, and their faults
	probes map[sinkUse]*storeProbe
}

type storeProbe struct {
	sink   sink.Sink
	cancel context.CancelFunc
	faults config.Faults
}

// NewSinkChecker returns a Stores that has none yet. It has to be closed.
func NewSinkChecker(log *slog.Logger) *SinkChecker {
	s := &SinkChecker{log: log, probes: map[sinkUse]*storeProbe{}}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s
}

// Close ends the probes.
func (s *SinkChecker) Close() {
	s.mu.Lock()
	s.cancel()
	s.mu.Unlock()
	s.probing.Wait()
}

// Open is [sink.New], except that all users of a store share one sink. So its
// probe serves their swaps too, and one set of locks orders those.
func (s *SinkChecker) Open(settings config.Sink) sink.Sink {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.openLocked(settings)
}

func (s *SinkChecker) openLocked(settings config.Sink) sink.Sink {
	wanted := sinkUse{settings: settings}.store()
	for use, probe := range s.probes {
		if use.store() == wanted {
			return probe.sink
		}
	}
	return sink.New(settings)
}

// SetWorkloads probes those of the workloads' stores that are new. It does not wait for them.
func (s *SinkChecker) SetWorkloads(workloads []*config.Workload) {
	s.set(sink.ForSnapshots, workloadUses(workloads))
}

// SetBackupSink is SetWorkloads for the sink of the database's backups.
func (s *SinkChecker) SetBackupSink(settings config.Sink) {
	s.set(sink.ForBackups, []sinkUse{backupUse(settings)})
}

// set replaces the uses that have one purpose.
func (s *SinkChecker) set(purpose sink.Purpose, uses []sinkUse) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		return
	}
	for _, use := range uses {
		if use.settings.Type != config.S3Sink || s.probes[use] != nil {
			continue
		}
		ctx, cancel := context.WithCancel(s.ctx)
		probe := &storeProbe{sink: s.openLocked(use.settings), cancel: cancel}
		s.probes[use] = probe
		s.probing.Go(func() { s.probeUntilUsable(ctx, use, probe) })
	}
	for use, probe := range s.probes {
		if use.purpose == purpose && !slices.Contains(uses, use) {
			probe.cancel()
			delete(s.probes, use)
		}
	}
}

func (s *SinkChecker) probeUntilUsable(ctx context.Context, use sinkUse, probe *storeProbe) {
	for wait := firstReprobe; ; wait = min(2*wait, maxReprobe) {
		faults, err := use.probe(ctx, probe.sink)
		if ctx.Err() != nil {
			return
		}
		s.mu.Lock()
		before := probe.faults
		probe.faults = faults
		s.mu.Unlock()
		faults.LogNew(s.log, before)
		if err == nil {
			if before.HasErrors() {
				s.log.Info("a sink's store works now", "place", use.place)
			}
			return
		}
		if syncx.Sleep(ctx, wait) != nil {
			return
		}
	}
}

// Faults returns what the latest probe of each store has found.
func (s *SinkChecker) Faults() (faults config.Faults) {
	s.mu.Lock()
	defer s.mu.Unlock()
	byPlace := func(a, b sinkUse) int { return strings.Compare(a.place, b.place) }
	for _, use := range slices.SortedFunc(maps.Keys(s.probes), byPlace) {
		faults = append(faults, s.probes[use].faults...)
	}
	return faults
}
