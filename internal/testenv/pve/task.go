package pve

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// haDelay is how many requests for a guest's status the high-availability manager lets pass before it acts.
const haDelay = 3

type task struct {
	node string
	// exit is empty while the task runs.
	exit string
	// polled is set at the first request for the task's status, so that even the quickest task is seen running once.
	polled bool
}

// startTaskLocked starts the task for an action, and returns its id. It checks
// only what Proxmox checks at once; other errors fail the task.
func (s *Server) startTaskLocked(r *http.Request) any {
	g, action := s.guestOnNodeLocked(r), r.PathValue("action")
	for name := range r.PostForm {
		if action != "shutdown" || name != "timeout" && name != "forceStop" {
			return badParameter(name, "property is not defined in schema")
		}
	}
	if _, err := strconv.ParseUint(cmp.Or(r.PostForm.Get("timeout"), "0"), 10, 31); err != nil {
		return badParameter("timeout", "type check ('integer') failed")
	}
	switch running, starts := g != nil && g.pid != 0, action == "start" || action == "resume"; {
	case running && starts:
		return newAPIError(http.StatusInternalServerError, "CT %d already running", vmid(r))
	case !running && !starts:
		return newAPIError(http.StatusInternalServerError, "CT %d not running", vmid(r))
	}

	t, kind, form := &task{node: r.PathValue("node")}, "vz"+action, r.PostForm
	switch {
	case g == nil:
		t.exit = missingGuestMessage(r)
	case g.HA && action != "suspend" && action != "resume":
		t.exit, kind = "OK", "ha"+strings.Replace(action, "shutdown", "stop", 1)
		g.delay, g.delegated = haDelay, func() { s.runAction(g, action, form) }
	default:
		s.workers.Go(func() {
			exit := s.runAction(g, action, form)
			s.withLock(func() { t.exit = exit })
		})
	}
	upid := fmt.Sprintf("UPID:%s:%08X:00C0FFEE:%08X:%s:%d:%s:", t.node, len(s.tasks), time.Now().Unix(), kind, vmid(r), s.API.TokenID)
	s.tasks[upid] = t
	return upid
}

func (s *Server) taskStatusLocked(r *http.Request) any {
	t := s.tasks[r.PathValue("upid")]
	switch {
	case t == nil || t.node != r.PathValue("node"):
		return badParameter("upid", "no such task")
	case t.exit == "" || !t.polled:
		t.polled = true
		return map[string]any{"status": "running"}
	}
	return map[string]any{"status": "stopped", "exitstatus": t.exit}
}

// runAction carries out an action on a guest, and returns its exit status.
func (s *Server) runAction(g *guest, action string, form url.Values) string {
	var lock, exit string
	if action != "resume" {
		g.configLock.Lock()
		defer g.configLock.Unlock()
		s.withLock(func() { lock = g.Lock })
	}
	s.withLock(func() { exit = cmp.Or(g.Exits[action], "OK") })
	if lock != "" {
		return "CT is locked (" + lock + ")"
	} else if exit != "OK" && !strings.HasPrefix(exit, "WARNINGS: ") {
		return exit
	}
	switch action {
	case "start":
		s.withLock(func() { s.startLocked(g) })
	case "stop":
		s.kill(g)
	case "shutdown":
		seconds, _ := strconv.Atoi(cmp.Or(form.Get("timeout"), "60"))
		if !s.stop(g, syscall.SIGTERM, time.Duration(seconds)*time.Second) {
			if form.Get("forceStop") != "1" || seconds == 0 {
				return "container did not stop"
			}
			s.kill(g)
		}
	case "suspend":
		s.withLock(func() {
			g.signalLocked(syscall.SIGSTOP)
			g.pid, s.dumps[g.Node] = 0, g.VMID
		})
	case "resume":
		return s.restore(g)
	}
	return exit
}

// restore resumes a suspended guest. It returns only when the guest has ended, as lxc-checkpoint --foreground does.
func (s *Server) restore(g *guest) string {
	s.mu.Lock()
	if s.dumps[g.Node] != g.VMID || g.process == nil {
		s.tb.Errorf("guest %d was resumed from a dump that is not its own, or is out of date", g.VMID)
		s.mu.Unlock()
		return "command 'lxc-checkpoint' failed: exit code 1"
	}
	g.signalLocked(syscall.SIGCONT)
	s.markRunningLocked(g)
	exited := g.exited
	s.mu.Unlock()
	<-exited
	return "OK"
}
