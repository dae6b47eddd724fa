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

// fileInterval is how often the server file and the workloads' folder are looked at. A change applies at the second look.
const fileInterval = 400 * time.Millisecond

// startTenants loads the workloads, reconciles their pools, and follows their folder.
func (s *Server) startTenants(ctx context.Context, dir dataDir, services *watcher.Watcher) error {
	installation, err := dir.installation()
	if err != nil {
		return err
	}
	if err := s.startState(ctx, dir, installation); err != nil {
		return err
	}
	folder := &config.Folder{
		Dir: s.current().Workloads, Defaults: s.current().Defaults, InCluster: s.current().Cluster.Peer != "", AwaitMissing: true,
	}
	backups := s.current().BackupSink
	if kept, err := dir.read(lastGoodFile); err == nil {
		_ = json.Unmarshal([]byte(kept), &folder.LastGood) // without it, a file with an error is skipped
	}
	s.tenants, err = tenant.Start(ctx, tenant.Options{
		Store: s.store, State: s.state, Watcher: services, Files: s.files, Factories: engine.Factories(s.engines),
		Installation: installation, Notify: s.feed.Publish, Log: s.log, AtGate: launcher.AtGate, Cluster: s.forTenants(),
		Launcher: onceItWorks(func() (provider.Gate, error) {
			static, err := launcher.Install(dir.path(launcherFile))
			return provider.Gate{Launcher: dir.path(launcherFile), Static: static}, err
		}),
	}, s.loadWorkloads(ctx, folder, dir))
	if err != nil {
		return err
	}
	s.atClose(s.tenants.Close)
	s.every(fileInterval, func(ctx context.Context) {
		settings := s.current()
		folder.Dir, folder.Defaults = settings.Workloads, settings.Defaults
		// The workloads' faults also depend on where the backups go.
		if folder.Changed() || settings.BackupSink != backups {
			backups = settings.BackupSink
			s.tenants.SetWorkloads(s.loadWorkloads(ctx, folder, dir))
		}
	})
	return nil
}

// onceItWorks is like sync.OnceValues, except that it does not keep a failure.
func onceItWorks(install func() (provider.Gate, error)) func() (provider.Gate, error) {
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

func (s *Server) loadWorkloads(ctx context.Context, folder *config.Folder, dir dataDir) []*config.Workload {
	kept := folder.LastGood
	workloads, faults := folder.Load()
	if !maps.EqualFunc(kept, folder.LastGood, bytes.Equal) {
		text, _ := json.Marshal(folder.LastGood) // strings and bytes
		if err := dir.write(lastGoodFile, string(text)); err != nil {
			s.log.Warn("a restart may not find the workloads' last good versions", "error", err)
		}
	}
	faults = slices.Concat(faults, boundWorkloads(s.current(), workloads), s.state.Local.Overlaps(ctx, workloads, s.current().BackupSink))
	before := s.workloadFaults.Swap(&faults)
	faults.LogNew(s.log, *cmp.Or(before, new(config.Faults)))
	if before != nil || len(workloads) > 0 {
		s.log.Info("workloads loaded", "dir", folder.Dir, "count", len(workloads))
	}
	s.stores.SetWorkloads(workloads)
	return workloads
}

// view adds to the catalog's view the faults of files, and claimed containers, which are services like any other.
func (s *Server) view() catalog.View {
	v := s.catalog.View()
	v.Faults = slices.Concat(*s.faults.Load(), *s.workloadFaults.Load(), s.stores.Faults(), s.state.Faults(), v.Faults)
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
