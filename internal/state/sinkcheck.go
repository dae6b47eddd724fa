package state

import (
	"cmp"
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

// probeTimeout limits one probe of a store.
const probeTimeout = 2 * time.Minute

// errProbeTimeout takes the place of the error of a probe that has run into probeTimeout.
var errProbeTimeout = fmt.Errorf("the store took more than %s over a few small objects", probeTimeout)

// sinkUse is one use of a sink: by a workload, or for the database's backups.
type sinkUse struct {
	// place says where the settings are, for a configuration error to name.
	place    string
	settings config.Sink
	// folder is the prefix under which the probe writes its objects.
	folder  string
	purpose sink.Purpose
}

func workloadUses(workloads []*config.Workload) (uses []sinkUse) {
	for _, w := range workloads {
		uses = append(uses, sinkUse{"the workload " + w.ID + ": sync.sink", w.Sync.Sink, tenantListPrefix(w.Sync.Sink, w.ID), sink.ForSnapshots})
	}
	return uses
}

func backupUse(settings config.Sink) sinkUse {
	return sinkUse{"the server file: backup_sink", settings, backupPrefix(settings), sink.ForBackups}
}

// storeSettings returns the sink's settings without the prefix, which
// callers add to each key. Uses with equal results share one store.
func (u sinkUse) storeSettings() config.Sink {
	settings := u.settings
	settings.Prefix = ""
	return settings
}

// probe tests the sink with a few small objects, and returns the configuration errors and warnings that it finds.
// It also returns an error if the sink is unusable.
func (u sinkUse) probe(ctx context.Context, s sink.Sink) (faults config.Faults, _ error) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	warnings, err := sink.Probe(ctx, s, u.folder, u.purpose)
	if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		err = errProbeTimeout
	}
	if err != nil {
		fault := u.toFault(config.Error, err)
		fault.Effect = "snapshots fail, and tenants' files stay on this disk"
		if u.purpose == sink.ForBackups {
			fault.Effect = "backups stay on this disk"
		}
		faults = append(faults, fault)
	}
	for _, warning := range warnings {
		faults = append(faults, u.toFault(config.Warning, warning))
	}
	return faults, err
}

// toFault turns an error of a probe into a configuration error, with the error's advice as its fix.
func (u sinkUse) toFault(severity config.Severity, err error) config.Fault {
	problem, fix := sink.SplitAdvice(err)
	if errors.Is(err, errProbeTimeout) {
		fix = "see what slows it"
	}
	if u.settings.Type == config.S3Sink { // a directory's errors name it
		problem = u.storeSettings().String() + ": " + problem
	}
	return config.Fault{Severity: severity, Place: u.place, Problem: problem, Fix: cmp.Or(fix, "check the sink's settings")}
}

// CheckSinks probes the configured sinks of the workloads and of the backups, once and in parallel, and returns the faults. A
// directory that fails is only a warning. unchecked has a warning for each store that this machine has no keys for, or cannot reach.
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
			fault := u.toFault(config.Warning, err)
			fault.Effect = "the store was not checked"
			unchecked = append(unchecked, fault)
		case err != nil && u.settings.Type == config.DirSink: // the server may run as another user, or with other mounts
			faults = append(faults, u.toFault(config.Warning, err))
		default:
			faults = append(faults, found[i]...)
		}
	}
	return faults, unchecked
}

// SinkChecker probes the object stores that a server is configured with, in the background, and keeps what it has
// found. A store that fails is probed again until it passes.
type SinkChecker struct {
	log     *slog.Logger
	probing *syncx.Group

	mu     sync.Mutex // guards probes, and their faults
	probes map[sinkUse]*storeProbe
}

// storeProbe is the background probe of one sinkUse, with its latest findings.
type storeProbe struct {
	sink   sink.Sink
	cancel context.CancelFunc
	faults config.Faults
}

// NewSinkChecker returns a SinkChecker that has no stores to probe yet. The caller closes it.
func NewSinkChecker(log *slog.Logger) *SinkChecker {
	return &SinkChecker{log: log, probing: syncx.NewGroup(context.Background()), probes: map[sinkUse]*storeProbe{}}
}

// Close cancels the probes, and waits for them.
func (s *SinkChecker) Close() { s.probing.Close() }

// Open is [sink.New], except that all users of an object store that the checker probes get the same sink. What the
// probe has learnt about the store then applies to their swaps too, and one set of locks orders those swaps.
func (s *SinkChecker) Open(settings config.Sink) sink.Sink {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.openLocked(settings)
}

func (s *SinkChecker) openLocked(settings config.Sink) sink.Sink {
	wanted := sinkUse{settings: settings}.storeSettings()
	for use, probe := range s.probes {
		if use.storeSettings() == wanted {
			return probe.sink
		}
	}
	return sink.New(settings)
}

// SetWorkloads starts probing the workloads' object stores that are new, and stops probing those that are no
// longer used. It does not wait for the probes.
func (s *SinkChecker) SetWorkloads(workloads []*config.Workload) {
	s.setUses(sink.ForSnapshots, workloadUses(workloads))
}

// SetBackupSink is SetWorkloads for the sink of the database's backups.
func (s *SinkChecker) SetBackupSink(settings config.Sink) {
	s.setUses(sink.ForBackups, []sinkUse{backupUse(settings)})
}

// setUses replaces the uses that have the given purpose: it starts a probe for each new use of an object store,
// and cancels the probes of the uses that are gone.
func (s *SinkChecker) setUses(purpose sink.Purpose, uses []sinkUse) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, use := range uses {
		if use.settings.Type != config.S3Sink || s.probes[use] != nil {
			continue
		}
		ctx, cancel := context.WithCancel(s.probing.Context())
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

// probeUntilUsable probes a store, with back-off, until it is usable or
// ctx ends. It stores each result in probe, and logs what is new.
func (s *SinkChecker) probeUntilUsable(ctx context.Context, use sinkUse, probe *storeProbe) {
	for failures := 0; ; failures++ {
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
		if syncx.Sleep(ctx, syncx.Backoff(firstRetry, maxRetry, failures)) != nil {
			return
		}
	}
}

// Faults returns the configuration errors and warnings that the latest probe of each store has found.
func (s *SinkChecker) Faults() (faults config.Faults) {
	s.mu.Lock()
	defer s.mu.Unlock()
	byPlace := func(a, b sinkUse) int { return strings.Compare(a.place, b.place) }
	for _, use := range slices.SortedFunc(maps.Keys(s.probes), byPlace) {
		faults = append(faults, s.probes[use].faults...)
	}
	return faults
}
