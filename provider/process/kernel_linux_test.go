package process

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"dormouse/internal/testenv"
	"dormouse/provider"
)

const endFirstThread = "DORMOUSE_TEST_END_FIRST_THREAD"

// Only init is sure to run on the first thread. The runtime's others live on.
func init() {
	if os.Getenv(endFirstThread) != "" {
		_, _, _ = syscall.RawSyscall(syscall.SYS_EXIT, 0, 0, 0)
	}
}

func TestProcessRunsUntilItsLastThreadEnds(t *testing.T) {
	cmd := exec.CommandContext(t.Context(), "/proc/self/exe")
	cmd.Env = []string{endFirstThread + "=yes"}
	testenv.Check(t, cmd.Start())
	defer cmd.Wait()         //nolint:errcheck // it is killed
	defer cmd.Process.Kill() //nolint:errcheck // it may have been already
	pid := cmd.Process.Pid
	testenv.Eventually(t, "its first thread has ended", func() bool {
		fields, err := statFields(fmt.Sprint("/proc/", pid))
		return err == nil && fields[stateField] == "Z"
	})
	if state, _, _ := kernelState(pid); state != provider.Running {
		t.Errorf("it is %v", state)
	}
	testenv.Check(t, cmd.Process.Kill())
	testenv.Eventually(t, "it has stopped", func() bool {
		state, _, _ := kernelState(pid)
		return state == provider.Stopped
	})
}

func TestInspectingAnAbandonedStopDoesNotReadTheWholeGroup(t *testing.T) {
	const members = 40
	cmd := exec.CommandContext(t.Context(), "sh", "-c", strings.Repeat("sleep 600 & ", members))
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	testenv.Check(t, cmd.Run())
	defer killGroup(cmd) //nolint:errcheck // there is nothing to do about it
	known, err := liveMembers(cmd.Process.Pid, maxKnownMembers)
	testenv.Check(t, err)
	p := &program{record: record{PID: cmd.Process.Pid, Stop: &pendingStop{KnownMembers: known}}}
	allocations := testing.AllocsPerRun(10, func() {
		if stopping, err := p.isStoppingLocked(); !stopping || err != nil {
			t.Errorf("stopping = %v, %v", stopping, err)
		}
	})
	if allocations >= 2*members { // reading one process takes about thirty
		t.Errorf("one check made %v allocations", allocations)
	}
}
