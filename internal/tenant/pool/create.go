package pool

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"time"

	"dormouse/config"
	"dormouse/internal/launcher"
	"dormouse/internal/store"
	"dormouse/provider"
)

const (
	// createTimeout leaves time to pull an image.
	createTimeout = 30 * time.Minute
	// launcherTimeout ends the wait for a launcher whose mount does not show that it has reached its gate.
	launcherTimeout = 5 * time.Second
)

// IDLabel is the label that has the id of a container's pool.
const IDLabel = "dormouse.pool-id"

// beginCreatingLocked adds a container to the pool, and creates it in the background.
func (p *Pool) beginCreatingLocked(w *config.Workload) {
	s := p.set
	ctx, cancel := context.WithTimeout(s.ctx, createTimeout)
	c := &Container{
		ID: "dormouse-" + p.id + "-" + strings.ToLower(rand.Text()[:12]), Pool: p, Depth: p.depthLocked(),
		Provider: w.Container.Provider, Factory: s.Factories[w.Container.Provider],
		set: s, state: Creating, fingerprint: p.fingerprint, created: time.Now(), cancelCreation: cancel,
	}
	c.trackLocked()
	s.Background.Go(func() {
		defer cancel()
		err := c.create(ctx, w)
		if s.ctx.Err() == nil { // otherwise the next start finds the container half created
			s.change(func() { c.finishCreatingLocked(ctx, err) })
		}
	})
}

// create writes the container's row, creates the container on its engine, prepares it to its depth (created,
// gated or running), and records it as warm. Where the launcher cannot run, it leaves the container created. It
// fails if the database has the pool at max_size.
func (c *Container) create(ctx context.Context, w *config.Workload) error {
	s := c.set
	if err := s.Store.AddContainer(ctx, c.row(store.Creating), w.Pool.MaxSize); err != nil {
		return err
	}
	blueprint, err := c.prepareBlueprint(w)
	if err != nil {
		return err
	}
	id, err := c.Factory.Create(ctx, blueprint)
	if errors.Is(err, provider.ErrNoGate) {
		c.giveUpGate(err)
		blueprint.Gate = nil
		id, err = c.Factory.Create(ctx, blueprint)
	}
	if err != nil {
		return err
	}
	s.change(func() {
		c.EngineID = id
		c.trackLocked()
	})

	switch c.Depth {
	case config.Gated:
		err = c.startLauncher(ctx)
	case config.Running:
		err = c.startApp(ctx, w)
	case config.Created:
	}
	if err != nil {
		return err
	}
	return s.Store.PutContainer(ctx, c.row(store.Warm))
}

// finishCreatingLocked makes the container warm if its creation, which ran under ctx, has succeeded. After err it marks the
// container as retiring and, unless the creation was cancelled, logs that and delays the pool's next one. If other nodes
// have filled the pool, it just drops the container. If ctx has ended, the engine is reconciled again soon.
func (c *Container) finishCreatingLocked(ctx context.Context, err error) {
	p := c.Pool
	if errors.Is(err, store.ErrPoolAtMaxSize) {
		p.clusterFullAt = time.Now()
		c.untrackLocked()
		return
	}
	c.state = Warm
	if err != nil {
		c.state = Retiring
	}
	if ctx.Err() != nil { // the engine may yet finish the creation
		e := c.set.engines[c.Provider]
		e.checkAt, e.successes = time.Now().Add(firstRecheck), 0
	}
	if errors.Is(ctx.Err(), context.Canceled) {
		return
	}
	if !c.outdatedLocked() && (err == nil || p.creation.Due()) {
		p.creation.Record(err)
	}
	if err != nil {
		c.set.Log.Error("cannot make a container", "pool", p.id, "error", err)
	}
}

// prepareBlueprint makes the container's directories on this disk, and returns its description for the engine.
// For a gated container it also installs the launcher, and makes the gate.
func (c *Container) prepareBlueprint(w *config.Workload) (provider.Blueprint, error) {
	dirs, err := c.set.Local.MakeVolumes(c.ID, w.Container.Volumes)
	b := provider.Blueprint{Container: w.Container, Name: c.ID, Dirs: dirs, Labels: map[string]string{
		provider.ManagedLabel:      "true",
		"dormouse.container-id":    c.ID,
		IDLabel:                    c.Pool.id,
		"dormouse.workload-id":     w.ID,
		"dormouse.created-at":      c.created.UTC().Format(time.RFC3339),
		provider.InstallationLabel: c.set.Installation,
	}}
	if err != nil || c.Depth != config.Gated {
		return b, err
	}
	gate, err := c.set.Launcher()
	if err != nil {
		return b, err
	}
	gate.Dir = c.GateDir()
	b.Gate = &gate
	return b, launcher.MakeGate(gate.Dir)
}

// giveUpGate lowers the depth of the container, and of the pool's later ones, from Gated to Created. cause is why the launcher cannot run.
func (c *Container) giveUpGate(cause error) {
	c.set.mu.Lock()
	defer c.set.mu.Unlock()
	if !c.Pool.noGate {
		c.set.Log.Warn("warm containers will be created, not gated, so claims are slower", "pool", c.Pool.id, "error", cause)
		c.Pool.noGate = !c.outdatedLocked()
	}
	c.Depth = config.Created
}

// startLauncher starts a gated container, and waits until its launcher is at the gate. It fails if the launcher
// exits instead. After launcherTimeout it stops waiting, which is no error.
func (c *Container) startLauncher(ctx context.Context) error {
	if err := c.Factory.Start(ctx, c.EngineID); err != nil {
		return err
	}
	for began := time.Now(); c.set.AtGate != nil && !c.set.AtGate(c.GateDir()) && time.Since(began) < launcherTimeout; {
		inspected, err := c.Factory.Inspect(ctx, c.EngineID)
		if err != nil {
			return err
		}
		if inspected.State == provider.Stopped {
			return fmt.Errorf("its program cannot be found or run (exit code %d); check the workload's command, and the image's", inspected.ExitCode)
		}
		time.Sleep(max(time.Millisecond, time.Since(began)/4))
	}
	return nil
}

// startApp starts the app in a container that has no tenant yet, and waits until the app is ready. The container
// is a service of the watcher only for that time.
func (c *Container) startApp(ctx context.Context, w *config.Workload) error {
	inspected, spec, err := c.Inspect(ctx, w)
	if err != nil {
		return err
	}
	spec.Name = c.ID
	spec.Sleep.Disable()
	spec.Probe = ProbeRequest(w.Route, "", "")
	service := c.set.Watcher.Add(c.Factory, inspected, spec)
	defer service.Remove()
	c.SetService(service)
	defer c.set.change(func() {
		c.service = nil
		c.needsInspection = true // the engine's last event may have gone to the service
	})
	return service.Wake(ctx)
}
