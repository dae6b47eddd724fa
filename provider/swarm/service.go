package swarm

import (
	"context"
	"errors"
	"slices"

	"github.com/docker/docker/api/types/filters"
	"github.com/docker/docker/api/types/swarm"
)

// The reasons why a service cannot be scaled.
var (
	errGlobal = errors.New("it is a global service, which Swarm cannot scale to zero")
	errJob    = errors.New("it is a job, which Swarm cannot scale to zero and back")
)

// service is a Swarm service with its tasks, as the manager reported them at one moment.
type service struct {
	swarm.Service
	// tasks are oldest first, and include some that have ended.
	tasks []task
}

// task is a Swarm task with its node, which is the zero value until the task has been assigned to one.
type task struct {
	swarm.Task
	node swarm.Node
}

// readService fetches a service and its tasks from the manager.
func (p *Provider) readService(ctx context.Context, id string) (service, error) {
	raw, _, err := p.api().ServiceInspectWithRaw(ctx, id, swarm.ServiceInspectOptions{})
	if err != nil {
		return service{}, classify(err)
	}
	tasks, err := p.listTasks(ctx, filters.Arg("service", raw.ID))
	return service{raw, tasks[raw.ID]}, err
}

// listTasks returns the tasks that match the filters, oldest first, by the id of their service.
func (p *Provider) listTasks(ctx context.Context, only ...filters.KeyValuePair) (map[string][]task, error) {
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

// replicas returns how many tasks the spec asks for, or 0 if the service is not replicated.
func (s *service) replicas() uint64 {
	if mode := s.Spec.Mode.Replicated; mode != nil && mode.Replicas != nil {
		return *mode.Replicas
	}
	return 0
}

// scaledToZero reports whether the service is replicated, and asks for no replicas.
func (s *service) scaledToZero() bool { return s.obstacle() == nil && s.replicas() == 0 }

// servingTasks returns the tasks that are running and that Swarm does not want to end.
func (s *service) servingTasks() []task {
	if s.scaledToZero() { // the tasks' desired states change a moment later
		return nil
	}
	return slices.DeleteFunc(slices.Clone(s.tasks), func(t task) bool {
		return t.Status.State != swarm.TaskStateRunning || t.shouldEnd()
	})
}

// shouldEnd reports whether Swarm wants the task to be shut down or removed.
func (t task) shouldEnd() bool {
	return t.DesiredState == swarm.TaskStateShutdown || t.DesiredState == swarm.TaskStateRemove
}

// endedByItself reports whether the task completed, failed or was rejected, as opposed to being shut down.
func (t task) endedByItself() bool {
	return slices.Contains([]swarm.TaskState{swarm.TaskStateComplete, swarm.TaskStateFailed, swarm.TaskStateRejected}, t.Status.State)
}

// mayRun reports whether the task's container runs, or may still start. A node that is down leaves
// its tasks in their last state for a day, so those that should end do not count.
func (t task) mayRun() bool {
	ended := t.endedByItself() || t.Status.State == swarm.TaskStateShutdown || t.Status.State == swarm.TaskStateOrphaned
	return !ended && (!t.shouldEnd() || t.node.Status.State == swarm.NodeStateReady)
}
