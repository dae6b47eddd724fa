package swarm

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/docker/docker/api/types/swarm"

	"dormouse/config"
	"dormouse/internal/syncx"
	"dormouse/provider"
	"dormouse/provider/internal/dockerapi"
)

const (
	// maxUpdates bounds the attempts at a service that others are updating too.
	maxUpdates = 10
	// placementPatience is how long a start waits while no node will take a task.
	placementPatience = 10 * time.Second

	// While a change is awaited, the pause between looks is a fraction of the time waited so far.
	minPause, maxPause = 20 * time.Millisecond, 500 * time.Millisecond
	pauseFraction      = 16
)

// Start implements [provider.Runtime]. It restores the replica count, and
// returns once one task runs, or one has ended for each replica.
func (p *Provider) Start(ctx context.Context, id string) error {
	before, err := p.update(ctx, id, func(s *service) bool {
		switch {
		case s.replicas() == 0:
			replicas, _ := config.Replicas(s.Spec.Labels) // a bad label is among the service's faults
			s.Spec.Mode.Replicated.Replicas = &replicas
		case s.abandoned():
			s.Spec.TaskTemplate.ForceUpdate++
		default:
			return false
		}
		return true
	})
	if err != nil {
		return err
	}
	began := time.Now()
	return p.await(ctx, id, func(s *service) (bool, error) {
		if s.scaledToZero() {
			return true, errors.New("something else scaled it back to zero")
		}
		if len(s.serving()) > 0 {
			return true, nil
		}
		if last, all := s.fallenSince(&before); all {
			return true, last.failure()
		}
		if reason := s.unplaced(); reason != "" && time.Since(began) > placementPatience {
			return true, fmt.Errorf("no node takes its tasks: %s", reason)
		}
		return false, nil
	})
}

// Stop implements [provider.Runtime]. It scales the service to zero, and returns
// once its tasks have ended. A task keeps the signal and the grace that it was
// made with, so those given here cannot apply.
func (p *Provider) Stop(ctx context.Context, id string, _ config.Signal, _ time.Duration) error {
	_, err := p.update(ctx, id, func(s *service) bool {
		if s.replicas() == 0 {
			return false
		}
		// In the same update, so that no crash can come between the two.
		labels := map[string]string{}
		maps.Copy(labels, s.Spec.Labels)
		labels[config.ReplicasLabel] = strconv.FormatUint(s.replicas(), 10)
		s.Spec.Labels, s.Spec.Mode.Replicated.Replicas = labels, new(uint64)
		return true
	})
	if err != nil {
		return err
	}
	return p.await(ctx, id, func(s *service) (bool, error) {
		return !s.scaledToZero() || !slices.ContainsFunc(s.tasks, task.lingers), nil
	})
}

// update writes back what edit changes, if it reports a change. Swarm takes a
// spec only whole and for the version that was read, so nobody's change is lost.
func (p *Provider) update(ctx context.Context, id string, edit func(*service) bool) (service, error) {
	for attempt := 1; ; attempt++ {
		s, err := p.read(ctx, id)
		if err != nil {
			return s, err
		}
		if err := s.obstacle(); err != nil {
			return s, fmt.Errorf("%w: %w", provider.ErrRefused, err)
		}
		if !edit(&s) {
			return s, nil
		}
		err = p.rescale(ctx, &s)
		// A stale version has no status of its own.
		if err == nil || attempt == maxUpdates || !strings.Contains(err.Error(), "update out of sequence") {
			return s, classify(err)
		}
	}
}

// rescale writes a service's labels, mode and count of forced updates over the rest of
// its spec, in the engine's own version of the API. The client's would drop what is
// newer than it, such as Docker 29's limit on swap.
func (p *Provider) rescale(ctx context.Context, s *service) error {
	ping, err := p.api().Ping(ctx)
	if err != nil {
		return err
	}
	var whole struct{ Spec map[string]any }
	if err := p.manager.Do(ctx, dockerapi.Call{Route: "GET /services/{id}", ID: s.ID, Version: ping.APIVersion}, &whole); err != nil {
		return err
	}
	template, ok := whole.Spec["TaskTemplate"].(map[string]any)
	if !ok {
		return errors.New("the answer is not Docker's; check swarm.host")
	}
	whole.Spec["Labels"], whole.Spec["Mode"], template["ForceUpdate"] = s.Spec.Labels, s.Spec.Mode, s.Spec.TaskTemplate.ForceUpdate
	// Without further parameters, the image's digest and the registry's credentials stay as they are.
	return p.manager.Do(ctx, dockerapi.Call{
		Route: "POST /services/{id}/update", ID: s.ID, Version: ping.APIVersion,
		Query: url.Values{"version": {s.Version.String()}}, Body: whole.Spec,
	}, new(swarm.ServiceUpdateResponse))
}

// await looks at a service until it has settled.
func (p *Provider) await(ctx context.Context, id string, settled func(*service) (bool, error)) error {
	for began := time.Now(); ; {
		s, err := p.read(ctx, id)
		if err != nil {
			return err
		}
		if done, err := settled(&s); done {
			return err
		}
		if err := syncx.Sleep(ctx, min(max(time.Since(began)/pauseFraction, minPause), maxPause)); err != nil {
			return err
		}
	}
}

// abandoned reports whether every task has ended, and the restart policy makes no more.
func (s *service) abandoned() bool {
	return len(s.tasks) > 0 && !slices.ContainsFunc(s.tasks, func(t task) bool { return t.DesiredState != swarm.TaskStateShutdown })
}

// fallenSince reports whether each replica has lost a task since before, and returns the last of those.
func (s *service) fallenSince(before *service) (last task, all bool) {
	slots := map[int]bool{}
	for _, t := range s.tasks {
		if t.fell() && !slices.ContainsFunc(before.tasks, func(old task) bool { return old.ID == t.ID && !old.lingers() }) {
			last, slots[t.Slot] = t, true
		}
	}
	return last, uint64(len(slots)) >= s.replicas()
}

// failure is nil for an app that ran and exited: its code says all there is to say.
func (t task) failure() error {
	if c := t.Status.ContainerStatus; t.Status.Err == "" || c != nil && t.Status.Err == fmt.Sprintf("task: non-zero exit (%d)", c.ExitCode) {
		return nil
	}
	return fmt.Errorf("its task failed: %s", t.Status.Err)
}

// unplaced returns the scheduler's reason, if every task that is wanted waits for a node.
func (s *service) unplaced() (reason string) {
	for _, t := range s.tasks {
		if t.dismissed() {
			continue
		}
		if reason = t.Status.Err; t.Status.State != swarm.TaskStatePending {
			return ""
		}
	}
	return reason
}
