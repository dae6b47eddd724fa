package server

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"dormouse/config"
	"dormouse/internal/catalog"
	"dormouse/internal/engine"
	"dormouse/internal/launcher"
	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/internal/tenant"
	"dormouse/provider"
	"dormouse/watcher"
)

// filePollInterval is how often the server file and the workloads' folder are polled. A change applies at the second poll that sees it.
const filePollInterval = 400 * time.Millisecond

// startTenants starts the state manager and the tenant manager with the workloads in their folder, using the stored last
// good version of a file that has errors. It reloads the workloads whenever that folder or the backup sink changes.
func (s *Server) startTenants(ctx context.Context, services *watcher.Watcher) (err error) {
	if err := s.startState(ctx); err != nil {
		return err
	}
	folder := &config.Folder{
		Dir: s.current().Workloads, Defaults: s.current().Defaults, InCluster: s.current().Cluster.Peer != "", AwaitMissing: true,
	}
	backupSink := s.current().BackupSink
	if kept, err := s.dir.read(lastGoodFile); err == nil {
		_ = json.Unmarshal([]byte(kept), &folder.LastGood) // without its last good version, a file with an error is skipped
	}
	options := tenant.Options{
		Store: s.store, State: s.state, Watcher: services, Files: s.files, Factories: engine.Factories(s.engines),
		Installation: s.installation, Notify: s.feed.Publish, Log: s.log, AtGate: launcher.AtGate, Launcher: launcherInstaller(s.dir.path(launcherFile)),
	}
	if s.node != nil {
		options.Cluster = s.node
	}
	if s.tenants, err = tenant.Start(ctx, options, s.loadWorkloads(ctx, folder)); err != nil {
		return err
	}
	s.atClose(s.tenants.Close)
	s.every(filePollInterval, func(ctx context.Context) {
		settings := s.current()
		folder.Dir, folder.Defaults = settings.Workloads, settings.Defaults
		// The workloads' configuration errors also depend on where the backups go.
		if folder.Changed() || settings.BackupSink != backupSink {
			backupSink = settings.BackupSink
			s.tenants.SetWorkloads(s.loadWorkloads(ctx, folder))
		}
	})
	return nil
}

// startState starts the sink checker and the state manager, which adopts the tenants' files that are on disk. On a node,
// it first deletes the local copies of tenants that other nodes have deleted.
func (s *Server) startState(ctx context.Context) (err error) {
	s.sinks = state.NewSinkChecker(s.log)
	s.atClose(s.sinks.Close)
	s.sinks.SetBackupSink(s.current().BackupSink)
	options := state.Options{
		Local: state.Local{Dir: string(s.dir)}, Store: s.store, Capacity: s.current().Cache, OpenSink: s.sinks.Open,
		Installation: s.installation, Serving: s.serving, Log: s.log, Notify: s.feed.Publish,
	}
	if s.node != nil {
		options.Epoch = s.node.Epoch
		if err := s.purgeDeletedTenants(ctx, options.Local); err != nil {
			return err
		}
	}
	if s.state, err = state.Start(ctx, options); err == nil {
		s.atClose(s.state.Close)
	}
	return err
}

// launcherInstaller returns a function that installs the launcher at path, unless an earlier call has done so,
// and returns the [provider.Gate] that uses it. Unlike with sync.OnceValues, a failure is not remembered.
func launcherInstaller(path string) func() (provider.Gate, error) {
	var mu sync.Mutex
	var installed bool
	gate := provider.Gate{Launcher: path}
	return func() (_ provider.Gate, err error) {
		mu.Lock()
		defer mu.Unlock()
		if !installed {
			gate.Static, err = launcher.Install(path)
			installed = err == nil
		}
		return gate, err
	}
}

// loadWorkloads reads the workloads' folder and returns its workloads. It also stores each file's last good version,
// records and logs the configuration errors, and tells the sink checker about the workloads.
func (s *Server) loadWorkloads(ctx context.Context, folder *config.Folder) []*config.Workload {
	kept := folder.LastGood
	workloads, faults := folder.Load()
	if !maps.EqualFunc(kept, folder.LastGood, bytes.Equal) {
		text, _ := json.Marshal(folder.LastGood) // strings and bytes always encode
		if err := s.dir.write(lastGoodFile, string(text)); err != nil {
			s.log.Warn("a restart may not find the workloads' last good versions", "error", err)
		}
	}
	faults = slices.Concat(faults, unportableWorkloadFaults(s.current(), workloads), s.state.Local.Overlaps(ctx, workloads, s.current().BackupSink))
	before := s.workloadFaults.Swap(&faults)
	faults.LogNew(s.log, *cmp.Or(before, new(config.Faults)))
	if before != nil || len(workloads) > 0 {
		s.log.Info("workloads loaded", "dir", folder.Dir, "count", len(workloads))
	}
	s.sinks.SetWorkloads(workloads)
	return workloads
}

// view returns the catalog's view, extended with the configuration errors of all other
// parts, and with each claimed tenant's container as a service.
func (s *Server) view() catalog.View {
	v := s.catalog.View()
	v.Faults = slices.Concat(*s.settingsFaults.Load(), *s.workloadFaults.Load(), s.sinks.Faults(), s.state.Faults(), v.Faults)
	if s.certs != nil {
		v.Faults = append(v.Faults, s.certs.Faults()...)
	}
	for _, c := range s.tenants.View().Containers {
		if c.Service == nil {
			continue
		}
		service := catalog.Service{Watched: c.Service, Name: store.Key{Pool: c.Pool, Tenant: c.Tenant}.String(), Engine: c.Provider, Sleep: c.Workload.Sleep}
		if route := c.Workload.Route; route != nil {
			backend := route.Backend
			backend.Alias = route.For(c.Tenant)
			service.Routes = []*config.Route{&backend}
		}
		v.Services = append(v.Services, service)
	}
	slices.SortFunc(v.Services, func(a, b catalog.Service) int { return strings.Compare(a.Name, b.Name) })
	return v
}
