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
	"dormouse/provider"
	"dormouse/provider/internal/dockerapi"
	"dormouse/provider/internal/poll"
)

const (
	// maxUpdateAttempts limits the attempts to update a service that others are updating too.
	maxUpdateAttempts = 10
	// placementTimeout is how long Start waits while no node accepts a task.
	placementTimeout = 10 * time.Second
)

// Start implements [provider.Runtime]. It restores the replica count from [config.ReplicasLabel], or forces new tasks if
// Swarm has given up on the old ones. It returns once one task runs, or once a task of every replica has ended; an app's own
// exit is no error. It fails if the service is scaled back to zero, or if no node takes its tasks within placementTimeout.
func (p *Provider) Start(ctx context.Context, id string) error {
	before, err := p.update(ctx, id, func(s *service) bool {
		switch {
		case s.replicas() == 0:
			replicas, _ := config.Replicas(s.Spec.Labels) // an invalid label is reported among the service's faults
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
		if len(s.servingTasks()) > 0 {
			return true, nil
		}
		if last, all := s.allReplicasEndedSince(&before); all {
			return true, last.failure()
		}
		if reason := s.unplacedReason(); reason != "" && time.Since(began) > placementTimeout {
			return true, fmt.Errorf("no node takes its tasks: %s", reason)
		}
		return false, nil
	})
}

// Stop implements [provider.Runtime]. It saves the replica count in [config.ReplicasLabel], scales the
// service to zero, and returns once its tasks have ended or something else has scaled it up. A task
// keeps the stop signal and grace period that it was created with, so those given here are ignored.
func (p *Provider) Stop(ctx context.Context, id string, _ config.Signal, _ time.Duration) error {
	_, err := p.update(ctx, id, func(s *service) bool {
		if s.replicas() == 0 {
			return false
		}
		// The replica count is saved in the same update, so that no crash can come between the two.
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
		return !s.scaledToZero() || !slices.ContainsFunc(s.tasks, task.mayRun), nil
	})
}

// update reads a service, calls edit, writes the service back with writeScale if edit returns true, and returns it
// as edited. It refuses a service that cannot be scaled. After a conflict it starts again, for up to
// maxUpdateAttempts attempts: Swarm accepts a spec only for the version that was read, so nobody's change is lost.
func (p *Provider) update(ctx context.Context, id string, edit func(*service) bool) (service, error) {
	for attempt := 1; ; attempt++ {
		s, err := p.readService(ctx, id)
		if err != nil {
			return s, err
		}
		if err := s.obstacle(); err != nil {
			return s, fmt.Errorf("%w: %w", provider.ErrRefused, err)
		}
		if !edit(&s) {
			return s, nil
		}
		err = p.writeScale(ctx, &s)
		// The error for a stale version has no status code of its own.
		if err == nil || attempt == maxUpdateAttempts || !strings.Contains(err.Error(), "update out of sequence") {
			return s, classify(err)
		}
	}
}

// writeScale writes the labels, mode and count of forced updates of s, and leaves the
// rest of the spec as it is. It uses the engine's own API version, since the client's
// version would drop newer fields, such as Docker 29's limit on swap.
func (p *Provider) writeScale(ctx context.Context, s *service) error {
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

// await reads a service repeatedly, until check reports done or fails.
func (p *Provider) await(ctx context.Context, id string, check func(*service) (done bool, err error)) error {
	delay := func(_ int, elapsed time.Duration) time.Duration {
		return min(max(elapsed/16, 20*time.Millisecond), 500*time.Millisecond)
	}
	return poll.Until(ctx, delay, func() (bool, error) {
		s, err := p.readService(ctx, id)
		if err != nil {
			return false, err
		}
		return check(&s)
	})
}

// abandoned reports whether the service has tasks, Swarm wants all of them shut down, and the restart policy creates no more.
func (s *service) abandoned() bool {
	return len(s.tasks) > 0 && !slices.ContainsFunc(s.tasks, func(t task) bool { return t.DesiredState != swarm.TaskStateShutdown })
}

// allReplicasEndedSince reports whether every replica has a task that ended by
// itself after before was read, and returns the last of those tasks.
func (s *service) allReplicasEndedSince(before *service) (last task, all bool) {
	slots := map[int]bool{}
	for _, t := range s.tasks {
		if t.endedByItself() && !slices.ContainsFunc(before.tasks, func(old task) bool { return old.ID == t.ID && !old.mayRun() }) {
			last, slots[t.Slot] = t, true
		}
	}
	return last, uint64(len(slots)) >= s.replicas()
}

// failure returns the error of a task that has ended. It is nil if the app ran and
// exited, since the exit code then says everything.
func (t task) failure() error {
	if c := t.Status.ContainerStatus; t.Status.Err == "" || c != nil && t.Status.Err == fmt.Sprintf("task: non-zero exit (%d)", c.ExitCode) {
		return nil
	}
	return fmt.Errorf("its task failed: %s", t.Status.Err)
}

// unplacedReason returns the scheduler's explanation if every task that should run
// is still waiting for a node, and otherwise "".
func (s *service) unplacedReason() (reason string) {
	for _, t := range s.tasks {
		if t.shouldEnd() {
			continue
		}
		reason = t.Status.Err
		if t.Status.State != swarm.TaskStatePending {
			return ""
		}
	}
	return reason
}
