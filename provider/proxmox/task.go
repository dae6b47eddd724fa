package proxmox

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"dormouse/internal/syncx"
)

const (
	minPause = 10 * time.Millisecond
	maxPause = time.Second
	// pauseFraction sets the pause between two questions to this fraction of
	// the time waited so far, which is also the most that pausing adds.
	pauseFraction = 8
)

// task is work that a node does in the background.
type task struct{ node, upid string }

// order asks the guest's node for an action, such as "start".
func (p *Provider) order(ctx context.Context, g *guest, action string, form url.Values) (t task, err error) {
	err = p.onNode(ctx, g, func(node string) error {
		t.node = node
		return p.api.call(ctx, http.MethodPost, g.path(node, "status/"+action), form, &t.upid)
	})
	return t, err
}

// delegated reports whether the task only leaves word for the manager of high
// availability, which acts in its own time.
func (t task) delegated() bool {
	return strings.Contains(t.upid, ":hastart:") || strings.Contains(t.upid, ":hastop:")
}

// finished reports whether a task has ended, with its error if it has failed.
func (c *client) finished(ctx context.Context, t task) (bool, error) {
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

func (c *client) awaitTask(ctx context.Context, t task) error {
	return await(ctx, func() (bool, error) { return c.finished(ctx, t) })
}

// await calls check until it is done or fails, or ctx ends.
func await(ctx context.Context, check func() (done bool, err error)) error {
	for began := time.Now(); ; {
		if done, err := check(); done || err != nil {
			return err
		}
		if err := syncx.Sleep(ctx, min(minPause+time.Since(began)/pauseFraction, maxPause)); err != nil {
			return err
		}
	}
}
