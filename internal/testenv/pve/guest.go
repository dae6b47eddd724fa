package pve

import (
	"cmp"
	"fmt"
	"os/exec"
	"sync"
	"syscall"
	"time"

	"dormouse/internal/testenv"
)

// Guest is an LXC container. Only VMID is required.
type Guest struct {
	VMID int
	// Node defaults to "pve1". To change it is to migrate.
	Node string
	// Args are the test app's.
	Args []string
	// Net holds net0, net1 and so on. The default is eth0 by DHCP.
	Net []string
	// Addresses are those of each interface while the guest runs. The default is 127.0.0.1 on eth0.
	Addresses map[string][]string
	// Lock, such as "backup", fails every task but a resume.
	Lock string
	// Exits has the exit status of each action, such as "start", that is not to end with OK.
	Exits map[string]string
	// Denied is a privilege that the token lacks on this guest.
	Denied string
	// HA leaves starts and stops to the manager of high availability, which acts after the task has ended.
	HA bool
}

type guest struct {
	Guest
	port uint16
	// working is held by a task, as the lock on a guest's configuration is.
	working sync.Mutex

	process *exec.Cmd
	exited  chan struct{}
	// pid is 0 unless the guest runs. A suspended one has a process, but no pid.
	pid     int
	started time.Time
	// listed is what the cluster's list will say next.
	listed map[string]any
	// delegated is what the manager of high availability does after delay more questions.
	delegated func()
	delay     int
}

// Add makes a stopped guest, and returns the port that its app will listen on.
func (s *Server) Add(declared Guest) uint16 {
	s.tb.Helper()
	g := &guest{Guest: declared, port: testenv.FreePort(s.tb)}
	g.Node = cmp.Or(g.Node, "pve1")
	if g.Net == nil {
		g.Net = []string{"name=eth0,bridge=vmbr0,hwaddr=BC:24:11:00:00:01,ip=dhcp,type=veth"}
	}
	if g.Addresses == nil {
		g.Addresses = map[string][]string{"eth0": {"127.0.0.1", "fe80::1"}}
	}
	s.tb.Cleanup(func() { s.kill(g) }) // before its port is given up
	s.locked(func() { s.guests[g.VMID] = g })
	return g.port
}

// Edit changes a guest.
func (s *Server) Edit(vmid int, edit func(*Guest)) { s.locked(func() { edit(&s.guests[vmid].Guest) }) }

// Running reports whether Proxmox would call a guest running.
func (s *Server) Running(vmid int) (running bool) {
	s.locked(func() { running = s.guests[vmid].pid != 0 })
	return running
}

// Start starts a guest, as somebody else might.
func (s *Server) Start(vmid int) { s.locked(func() { s.start(s.guests[vmid]) }) }

// Kill stops a guest at once, as somebody else might.
func (s *Server) Kill(vmid int) {
	var g *guest
	s.locked(func() { g = s.guests[vmid] })
	s.kill(g)
}

// Age adds to a guest's uptime.
func (s *Server) Age(vmid int, by time.Duration) {
	s.locked(func() { s.guests[vmid].started = s.guests[vmid].started.Add(-by) })
}

func (s *Server) locked(do func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	do()
}

// start replaces any suspended process. s.mu is held.
func (s *Server) start(g *guest) {
	if g.process != nil {
		g.signal(syscall.SIGKILL)
		<-g.exited
	}
	process, exited := exec.Command(s.app, g.Args...), make(chan struct{})
	process.Env = []string{fmt.Sprint("PORT=", g.port)}
	if err := process.Start(); err != nil {
		s.tb.Error(err)
		return
	}
	g.process, g.exited = process, exited
	s.run(g)
	s.workers.Go(func() {
		_ = process.Wait() // Proxmox keeps no exit code
		close(exited)
		s.locked(func() { g.forget(process) })
	})
}

// run gives a guest a new init. s.mu is held.
func (s *Server) run(g *guest) {
	s.pids++
	g.pid, g.started = 1000+s.pids, time.Now()
}

func (g *guest) forget(process *exec.Cmd) {
	if g.process == process {
		g.process, g.pid = nil, 0
	}
}

func (g *guest) signal(signal syscall.Signal) {
	if g.process != nil {
		_ = g.process.Process.Signal(signal) // it may just have exited
	}
}

// stop reports whether a signal has ended the guest in time.
func (s *Server) stop(g *guest, signal syscall.Signal, timeout time.Duration) bool {
	s.mu.Lock()
	process, exited := g.process, g.exited
	g.signal(signal)
	s.mu.Unlock()
	if process == nil {
		return true
	}
	select {
	case <-exited:
		s.locked(func() { g.forget(process) })
		return true
	case <-time.After(timeout):
		return false
	}
}

func (s *Server) kill(g *guest) { s.stop(g, syscall.SIGKILL, time.Minute) }

// halt ends all guests and tasks, once no request can come.
func (s *Server) halt() {
	for _, g := range s.guests {
		g.working.Lock() // a start may be under way
		s.kill(g)
		s.locked(func() { g.Lock = "destroyed" })
		g.working.Unlock()
	}
	s.workers.Wait()
}
