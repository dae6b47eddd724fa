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
	// Node defaults to "pve1". Changing it migrates the guest.
	Node string
	// Args are the arguments of the test app.
	Args []string
	// Net holds net0, net1 and so on. The default is eth0 by DHCP.
	Net []string
	// Addresses lists the addresses of each interface while the guest runs. The default is 127.0.0.1 on eth0.
	Addresses map[string][]string
	// Lock, such as "backup", fails every task but a resume.
	Lock string
	// Exits maps an action, such as "start", to the exit status of its task, if that is not to be OK.
	Exits map[string]string
	// Denied is a privilege that the token lacks on this guest.
	Denied string
	// HA leaves starts and stops to the high-availability manager, which acts after the task has ended.
	HA bool
}

type guest struct {
	Guest
	port uint16
	// configLock is held by a task, like the lock on a guest's configuration in Proxmox.
	configLock sync.Mutex

	process *exec.Cmd
	exited  chan struct{}
	// pid is 0 unless the guest runs. A suspended guest has a process, but no pid.
	pid     int
	started time.Time
	// listed is what the cluster's list will report for the guest next time.
	listed map[string]any
	// delegated is what the high-availability manager does after delay more requests for the guest's status.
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
	s.withLock(func() { s.guests[g.VMID] = g })
	return g.port
}

// Edit changes a guest.
func (s *Server) Edit(vmid int, edit func(*Guest)) {
	s.withLock(func() { edit(&s.guests[vmid].Guest) })
}

// Running reports whether Proxmox would call a guest running.
func (s *Server) Running(vmid int) (running bool) {
	s.withLock(func() { running = s.guests[vmid].pid != 0 })
	return running
}

// Start starts a guest, as somebody else might.
func (s *Server) Start(vmid int) { s.withLock(func() { s.startLocked(s.guests[vmid]) }) }

// Kill stops a guest at once, as somebody else might.
func (s *Server) Kill(vmid int) {
	var g *guest
	s.withLock(func() { g = s.guests[vmid] })
	s.kill(g)
}

// Age adds to a guest's uptime.
func (s *Server) Age(vmid int, by time.Duration) {
	s.withLock(func() { s.guests[vmid].started = s.guests[vmid].started.Add(-by) })
}

func (s *Server) withLock(do func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	do()
}

// startLocked runs the test app for a guest, and kills any suspended process first.
func (s *Server) startLocked(g *guest) {
	if g.process != nil {
		g.signalLocked(syscall.SIGKILL)
		<-g.exited
	}
	process, exited := exec.Command(s.app, g.Args...), make(chan struct{})
	process.Env = []string{fmt.Sprint("PORT=", g.port)}
	if err := process.Start(); err != nil {
		s.tb.Error(err)
		return
	}
	g.process, g.exited = process, exited
	s.markRunningLocked(g)
	s.workers.Go(func() {
		_ = process.Wait() // Proxmox keeps no exit code
		close(exited)
		s.withLock(func() { g.markExitedLocked(process) })
	})
}

// markRunningLocked gives a guest a new pid and start time.
func (s *Server) markRunningLocked(g *guest) {
	s.pids++
	g.pid, g.started = 1000+s.pids, time.Now()
}

// markExitedLocked marks the guest as stopped, if process is still its process.
func (g *guest) markExitedLocked(process *exec.Cmd) {
	if g.process == process {
		g.process, g.pid = nil, 0
	}
}

// signalLocked sends a signal to the guest's process, if it has one.
func (g *guest) signalLocked(signal syscall.Signal) {
	if g.process != nil {
		_ = g.process.Process.Signal(signal) // it may just have exited
	}
}

// stop sends a signal to the guest's process, and reports whether that has ended within timeout.
func (s *Server) stop(g *guest, signal syscall.Signal, timeout time.Duration) bool {
	s.mu.Lock()
	process, exited := g.process, g.exited
	g.signalLocked(signal)
	s.mu.Unlock()
	if process == nil {
		return true
	}
	select {
	case <-exited:
		s.withLock(func() { g.markExitedLocked(process) })
		return true
	case <-time.After(timeout):
		return false
	}
}

func (s *Server) kill(g *guest) { s.stop(g, syscall.SIGKILL, time.Minute) }

// shutDown kills all guests and waits for all tasks. It is called once no more requests can arrive.
func (s *Server) shutDown() {
	for _, g := range s.guests {
		g.configLock.Lock() // a start may be under way
		s.kill(g)
		s.withLock(func() { g.Lock = "destroyed" })
		g.configLock.Unlock()
	}
	s.workers.Wait()
}
