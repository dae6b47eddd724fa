package tenant

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"dormouse/config"
	"dormouse/internal/launcher"
	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/provider"
	"dormouse/watcher"
)

// createTimeout leaves time to pull an image.
const createTimeout = 30 * time.Minute

// launcherPatience is for mounts through which a launcher cannot tell that it waits.
const launcherPatience = 5 * time.Second

// container is one container of a pool. Its ID is also its name on the engine.
type container struct {
	store.Container
	pool     *pool
	factory  provider.Factory
	engineID string
	// abort gives up making it.
	abort context.CancelFunc
	// service is set while the watcher has it.
	service *watcher.Service
	// tenant is set while it has a tenant's files, or may have.
	tenant        string
	reservedUntil time.Time
	// evicted is set when a reservation has to make way.
	evicted bool
	// condemned is set once the database has it as retiring.
	condemned bool
	// suspect is set when the engine hints at a change, and broken once it is beyond use.
	suspect, broken bool
	// busy is set while a goroutine inspects or removes it.
	busy bool
	// removal is how stopping or removing it has failed.
	removal backoff
}

// current reports whether the container is fit for a claim.
func (c *container) current() bool { return c.Fingerprint == c.pool.fingerprint && !c.broken }

func (c *container) owner(key store.Key) state.Owner {
	return state.Owner{Pool: key.Pool, Tenant: key.Tenant, Provider: c.Provider}
}

func (m *Manager) track(c *container) {
	m.containers[c.ID], c.pool.containers[c] = c, struct{}{}
	if c.engineID != "" {
		m.byEngineID[c.engineID] = c
	}
}

func (m *Manager) untrack(c *container) {
	delete(m.containers, c.ID)
	delete(m.byEngineID, c.engineID)
	delete(c.pool.containers, c)
}

func (m *Manager) gateDir(id string) string {
	return filepath.Join(m.State.Local.ContainerDir(id), "gate")
}

// beginCreating makes a warm container in the background. m.mu is held.
func (m *Manager) beginCreating(p *pool, w *config.Workload) {
	c := &container{pool: p, factory: m.Factories[w.Container.Provider], Container: store.Container{
		ID: "dormouse-" + p.id + "-" + strings.ToLower(rand.Text()[:12]), Pool: p.id, Provider: string(w.Container.Provider),
		Fingerprint: p.fingerprint, Depth: string(p.depth()), Status: store.Creating, Created: time.Now(),
	}}
	m.track(c)
	row := c.Container
	ctx, cancel := context.WithTimeout(m.ctx, createTimeout)
	c.abort = cancel
	m.spawn(func() {
		defer cancel()
		err := m.create(ctx, c, &row, w)
		aborted := errors.Is(ctx.Err(), context.Canceled)
		if m.ctx.Err() != nil {
			return // the next start finds it half made
		}
		if errors.Is(err, store.ErrPoolAtMaxSize) {
			m.change(func() { p.crowdedAt = time.Now(); m.untrack(c) })
			return
		}
		m.change(func() {
			if c.Depth, c.Status = row.Depth, store.Warm; err != nil {
				c.Status = store.Retiring
			}
			if ctx.Err() != nil { // the engine may finish it yet
				e := m.engines[w.Container.Provider]
				e.checkAt, e.recheck = time.Now().Add(firstRecheck), firstRecheck
			}
			if !aborted && c.Fingerprint == p.fingerprint && (err == nil || p.creation.due()) {
				p.creation.note(err)
			}
		})
		if err != nil && !aborted {
			m.Log.Error("cannot make a container", "pool", p.id, "error", err)
		}
	})
}

func (m *Manager) create(ctx context.Context, c *container, row *store.Container, w *config.Workload) error {
	if err := m.Store.AddContainer(ctx, *row, w.Pool.MaxSize); err != nil {
		return err
	}
	blueprint, err := m.blueprint(*row, w)
	if err != nil {
		return err
	}
	id, err := c.factory.Create(ctx, blueprint)
	if errors.Is(err, provider.ErrNoGate) {
		m.locked(func() {
			if !c.pool.noGate {
				m.Log.Warn("warm containers will be created, not gated, so claims are slower", "pool", row.Pool, "error", err)
			}
			c.pool.noGate = c.pool.noGate || c.Fingerprint == c.pool.fingerprint
		})
		row.Depth, blueprint.Gate = string(config.Created), nil
		id, err = c.factory.Create(ctx, blueprint)
	}
	if err != nil {
		return err
	}
	m.locked(func() {
		c.engineID = id
		m.track(c)
	})

	switch config.Depth(row.Depth) {
	case config.Gated:
		if err = c.factory.Start(ctx, id); err == nil {
			err = m.awaitLauncher(ctx, c)
		}
	case config.Running:
		err = m.warmUp(ctx, c, w)
	case config.Created:
	}
	if err != nil {
		return err
	}
	row.Status = store.Warm
	return m.Store.PutContainer(ctx, *row)
}

func (m *Manager) blueprint(row store.Container, w *config.Workload) (provider.Blueprint, error) {
	dirs, err := m.State.Local.MakeVolumes(row.ID, w.Container.Volumes)
	b := provider.Blueprint{Container: w.Container, Name: row.ID, Dirs: dirs, Labels: map[string]string{
		provider.ManagedLabel:      "true",
		"dormouse.container-id":    row.ID,
		"dormouse.pool-id":         row.Pool,
		"dormouse.workload-id":     w.ID,
		"dormouse.created-at":      row.Created.UTC().Format(time.RFC3339),
		provider.InstallationLabel: m.Installation,
	}}
	if err != nil || config.Depth(row.Depth) != config.Gated {
		return b, err
	}
	gate, err := m.Launcher()
	if err != nil {
		return b, err
	}
	gate.Dir, b.Gate = m.gateDir(row.ID), &gate
	return b, launcher.MakeGate(gate.Dir)
}

// awaitLauncher returns once the launcher waits at its gate, or has given up.
func (m *Manager) awaitLauncher(ctx context.Context, c *container) error {
	for began := time.Now(); m.AtGate != nil && !m.AtGate(m.gateDir(c.ID)) && time.Since(began) < launcherPatience; {
		now, err := c.factory.Inspect(ctx, c.engineID)
		if err != nil {
			return err
		}
		if now.State == provider.Stopped {
			return fmt.Errorf("its program cannot be found or run (exit code %d); check the workload's command, and the image's", now.ExitCode)
		}
		time.Sleep(max(time.Millisecond, time.Since(began)/4))
	}
	return nil
}

// warmUp starts the app, and waits until it is ready.
func (m *Manager) warmUp(ctx context.Context, c *container, w *config.Workload) error {
	now, spec, err := m.describe(ctx, c, w)
	if err != nil {
		return err
	}
	spec.Name, spec.Sleep.IdleTimeout, spec.Sleep.Group = c.ID, 0, ""
	spec.Probe = probeRequest(w.Route, "", "")
	service := m.Watcher.Add(c.factory, now, spec)
	defer service.Remove()
	m.locked(func() { c.service = service })
	defer m.locked(func() { c.service, c.suspect = nil, true }) // its last hint may have gone to the service
	return service.Wake(ctx)
}

// describe returns what the watcher needs to know about a container.
func (m *Manager) describe(ctx context.Context, c *container, w *config.Workload) (provider.Container, watcher.Spec, error) {
	ctx, cancel := context.WithTimeout(ctx, engineTimeout)
	defer cancel()
	now, err := c.factory.Inspect(ctx, c.engineID)
	if err != nil {
		return now, watcher.Spec{}, fmt.Errorf("inspect %s: %w", c.ID, err)
	}
	spec, err := specFor(w, now.Exposed)
	return now, spec, err
}

func specFor(w *config.Workload, exposed []config.Port) (watcher.Spec, error) {
	spec := watcher.Spec{Sleep: w.Sleep}
	if w.Route == nil {
		return spec, nil
	}
	route, err := w.Route.BackendFor(exposed)
	if err == nil {
		spec.Routes = []*config.Route{route}
	}
	return spec, err
}
