package swarm

import (
	"context"
	"errors"
	"slices"

	"github.com/docker/docker/api/types/filters"
	"github.com/docker/docker/api/types/swarm"
)

// Why a service cannot be scaled.
var (
	errGlobal = errors.New("it is a global service, which Swarm cannot scale to zero")
	errJob    = errors.New("it is a job, which Swarm cannot scale to zero and back")
)

// service is what the manager knew of one at one moment.
type service struct {
	swarm.Service
	// tasks are oldest first, and include some that have ended.
	tasks []task
}

// task is one with its node, which is blank until it has been given one.
type task struct {
	swarm.Task
	node swarm.Node
}

func (p *Provider) read(ctx context.Context, id string) (service, error) {
	raw, _, err := p.api().ServiceInspectWithRaw(ctx, id, swarm.ServiceInspectOptions{})
	if err != nil {
		return service{}, classify(err)
	}
	tasks, err := p.tasks(ctx, filters.Arg("service", raw.ID))
	return service{raw, tasks[raw.ID]}, err
}

// tasks returns them by the id of their service.
func (p *Provider) tasks(ctx context.Context, only ...filters.KeyValuePair) (map[string][]task, error) {
	all, err := p.api().TaskList(ctx, swarm.TaskListOptions{Filters: filters.NewArgs(only...)})
	if err != nil || len(all) == 0 {
		return nil, classify(err)
	}
	list, err := p.api().NodeList(ctx, swarm.NodeListOptions{})
	if err != nil {
		return nil, classify(err)
	}
	nodes := make(map[string]swarm.Node, len(list))
	for _, node := range list {
		nodes[node.ID] = node
	}
	slices.SortFunc(all, func(a, b swarm.Task) int { return a.CreatedAt.Compare(b.CreatedAt) })
	tasks := map[string][]task{}
	for _, t := range all {
		tasks[t.ServiceID] = append(tasks[t.ServiceID], task{t, nodes[t.NodeID]})
	}
	return tasks, nil
}

// obstacle returns why the service cannot be scaled, or nil.
func (s *service) obstacle() error {
	switch mode := s.Spec.Mode; {
	case mode.Replicated != nil:
		return nil
	case mode.Global != nil:
		return errGlobal
	}
	return errJob
}

// replicas returns how many tasks are asked for, or 0 if that is no number.
func (s *service) replicas() uint64 {
	if mode := s.Spec.Mode.Replicated; mode != nil && mode.Replicas != nil {
		return *mode.Replicas
	}
	return 0
}

func (s *service) scaledToZero() bool { return s.obstacle() == nil && s.replicas() == 0 }

// serving returns the tasks that run and are meant to go on.
func (s *service) serving() []task {
	if s.scaledToZero() { // the tasks are told a moment later
		return nil
	}
	return slices.DeleteFunc(slices.Clone(s.tasks), func(t task) bool {
		return t.Status.State != swarm.TaskStateRunning || t.dismissed()
	})
}

// dismissed reports whether Swarm wants the task ended.
func (t task) dismissed() bool {
	return t.DesiredState == swarm.TaskStateShutdown || t.DesiredState == swarm.TaskStateRemove
}

// fell reports whether the task ended unasked.
func (t task) fell() bool {
	return slices.Contains([]swarm.TaskState{swarm.TaskStateComplete, swarm.TaskStateFailed, swarm.TaskStateRejected}, t.Status.State)
}

// lingers reports whether a container of the task runs, or may yet. A node that
// is down leaves its tasks in their last state for a day, so they do not count.
func (t task) lingers() bool {
	ended := t.fell() || t.Status.State == swarm.TaskStateShutdown || t.Status.State == swarm.TaskStateOrphaned
	return !ended && (!t.dismissed() || t.node.Status.State == swarm.NodeStateReady)
}
