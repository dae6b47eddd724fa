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

// haDelay is how many questions about its status a guest under high availability answers unchanged.
const haDelay = 3

type task struct {
	node string
	// exit is empty while the task runs.
	exit string
	// asked makes even the quickest task be seen running once.
	asked bool
}

// order checks what Proxmox checks at once. The rest fails in the task.
func (s *Server) order(r *http.Request) any {
	g, action := s.here(r), r.PathValue("action")
	for name := range r.PostForm {
		if action != "shutdown" || name != "timeout" && name != "forceStop" {
			return badParameter(name, "property is not defined in schema")
		}
	}
	if _, err := strconv.ParseUint(cmp.Or(r.PostForm.Get("timeout"), "0"), 10, 31); err != nil {
		return badParameter("timeout", "type check ('integer') failed")
	}
	switch running, raises := g != nil && g.pid != 0, action == "start" || action == "resume"; {
	case running && raises:
		return refuse(http.StatusInternalServerError, "CT %d already running", vmid(r))
	case !running && !raises:
		return refuse(http.StatusInternalServerError, "CT %d not running", vmid(r))
	}

	t, kind, form := &task{node: r.PathValue("node")}, "vz"+action, r.PostForm
	switch {
	case g == nil:
		t.exit = missing(r)
	case g.HA && action != "suspend" && action != "resume":
		t.exit, kind = "OK", "ha"+strings.Replace(action, "shutdown", "stop", 1)
		g.delay, g.delegated = haDelay, func() { s.work(g, action, form) }
	default:
		s.workers.Go(func() {
			exit := s.work(g, action, form)
			s.locked(func() { t.exit = exit })
		})
	}
	upid := fmt.Sprintf("UPID:%s:%08X:00C0FFEE:%08X:%s:%d:%s:", t.node, len(s.tasks), time.Now().Unix(), kind, vmid(r), s.API.TokenID)
	s.tasks[upid] = t
	return upid
}

func (s *Server) taskStatus(r *http.Request) any {
	t := s.tasks[r.PathValue("upid")]
	switch {
	case t == nil || t.node != r.PathValue("node"):
		return badParameter("upid", "no such task")
	case t.exit == "" || !t.asked:
		t.asked = true
		return map[string]any{"status": "running"}
	}
	return map[string]any{"status": "stopped", "exitstatus": t.exit}
}

// work carries out an action, and returns its exit status.
func (s *Server) work(g *guest, action string, form url.Values) string {
	var lock, exit string
	if action != "resume" {
		g.working.Lock()
		defer g.working.Unlock()
		s.locked(func() { lock = g.Lock })
	}
	s.locked(func() { exit = cmp.Or(g.Exits[action], "OK") })
	if lock != "" {
		return "CT is locked (" + lock + ")"
	} else if exit != "OK" && !strings.HasPrefix(exit, "WARNINGS: ") {
		return exit
	}
	switch action {
	case "start":
		s.locked(func() { s.start(g) })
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
		s.locked(func() {
			g.signal(syscall.SIGSTOP)
			g.pid, s.dumps[g.Node] = 0, g.VMID
		})
	case "resume":
		return s.restore(g)
	}
	return exit
}

// restore returns only when the guest has ended, as lxc-checkpoint --foreground does.
func (s *Server) restore(g *guest) string {
	s.mu.Lock()
	if s.dumps[g.Node] != g.VMID || g.process == nil {
		s.tb.Errorf("guest %d was resumed from a dump that is not its own, or is out of date", g.VMID)
		s.mu.Unlock()
		return "command 'lxc-checkpoint' failed: exit code 1"
	}
	g.signal(syscall.SIGCONT)
	s.run(g)
	exited := g.exited
	s.mu.Unlock()
	<-exited
	return "OK"
}
