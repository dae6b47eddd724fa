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
	"dormouse/internal/store"
	"dormouse/internal/tenant"
	"dormouse/provider"
	"dormouse/watcher"
)

// filePollInterval is how often the server file and the workloads' folder are polled. A change applies at the second poll that sees it.
const filePollInterval = 400 * time.Millisecond

// startTenants starts the state manager and the tenant manager with the workloads in their
// folder, and reloads the workloads whenever that folder changes.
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
	s.tenants, err = tenant.Start(ctx, tenant.Options{
		Store: s.store, State: s.state, Watcher: services, Files: s.files, Factories: engine.Factories(s.engines),
		Installation: s.installation, Notify: s.feed.Publish, Log: s.log, AtGate: launcher.AtGate, Cluster: s.tenantCluster(),
		Launcher: cacheOnSuccess(func() (provider.Gate, error) {
			static, err := launcher.Install(s.dir.path(launcherFile))
			return provider.Gate{Launcher: s.dir.path(launcherFile), Static: static}, err
		}),
	}, s.loadWorkloads(ctx, folder))
	if err != nil {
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

// cacheOnSuccess returns a function that calls install until one call succeeds, and from then on
// returns that result. Unlike sync.OnceValues, it does not remember a failure.
func cacheOnSuccess(install func() (provider.Gate, error)) func() (provider.Gate, error) {
	var mu sync.Mutex
	var done bool
	var gate provider.Gate
	return func() (_ provider.Gate, err error) {
		mu.Lock()
		defer mu.Unlock()
		if !done {
			gate, err = install()
			done = err == nil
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
