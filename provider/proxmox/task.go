package proxmox

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"dormouse/provider/internal/poll"
)

// task is a job that a node runs in the background. upid is its id.
type task struct{ node, upid string }

// startTask asks the guest's node for an action, such as "start", and returns the task that carries it out.
func (p *Provider) startTask(ctx context.Context, g *guest, action string, form url.Values) (t task, err error) {
	err = p.onNode(ctx, g, func(node string) error {
		t.node = node
		return p.api.call(ctx, http.MethodPost, g.path(node, "status/"+action), form, &t.upid)
	})
	return t, err
}

// delegated reports whether the task only passes the request to the high-availability manager, which acts later.
func (t task) delegated() bool {
	return strings.Contains(t.upid, ":hastart:") || strings.Contains(t.upid, ":hastop:")
}

// taskFinished reports whether a task has ended, and returns its error if it has failed. If the
// request fails, it returns false with that error.
func (c *client) taskFinished(ctx context.Context, t task) (bool, error) {
	var s struct{ Status, ExitStatus string }
	if err := c.get(ctx, fmt.Sprintf("/nodes/%s/tasks/%s/status", url.PathEscape(t.node), url.PathEscape(t.upid)), &s); err != nil {
		return false, err
	}
	switch {
	case s.Status == "running":
		return false, nil
	case s.ExitStatus == "OK", strings.HasPrefix(s.ExitStatus, "WARNINGS: "):
		return true, nil
	case strings.Contains(s.ExitStatus, "is locked"):
		return true, fmt.Errorf(`%s; wait for that to end or, if nothing is under way, run "pct unlock" on node %s`, s.ExitStatus, t.node)
	}
	return true, fmt.Errorf("its task failed: %s; see the task's log on node %s", s.ExitStatus, t.node)
}

// awaitTask waits until a task has ended, and returns its error.
func (c *client) awaitTask(ctx context.Context, t task) error {
	return poll.Until(ctx, pollDelay, func() (bool, error) { return c.taskFinished(ctx, t) })
}

// pollDelay is the [poll.Delay] while a task or a change of state is awaited. Apart from its minimum,
// it adds at most an eighth to the time that the change takes. It is never more than a second.
func pollDelay(_ int, elapsed time.Duration) time.Duration {
	return min(10*time.Millisecond+elapsed/8, time.Second)
}
