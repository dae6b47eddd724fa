package process

import (
	"context"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"dormouse/provider"
)

const sstop, szomb = 4, 5 // from sys/proc.h

// kernelState returns a process's state, and its birth: a token that no other process with that PID
// has, on this boot or another. A process that is gone or is a zombie is Stopped.
func kernelState(pid int) (state provider.State, birth string, err error) {
	// Unlike SysctlKinfoProc, this call distinguishes a process that is gone from a failure.
	found, err := unix.SysctlKinfoProcSlice("kern.proc.pid", pid)
	if err != nil {
		return "", "", err
	}
	if len(found) == 0 {
		return provider.Stopped, "", nil
	}
	process := found[0].Proc
	birth = fmt.Sprintf("%d.%d", process.P_starttime.Sec, process.P_starttime.Usec)
	switch process.P_stat {
	case szomb:
		return provider.Stopped, birth, nil
	case sstop:
		return provider.Paused, birth, nil
	}
	return provider.Running, birth, nil
}

// groupMembers returns the PIDs of the processes in a process group.
func groupMembers(group int) (pids []int, err error) {
	processes, err := unix.SysctlKinfoProcSlice("kern.proc.pgrp", group)
	for _, process := range processes {
		pids = append(pids, int(process.Proc.P_pid))
	}
	return pids, err
}

// groupIsFrozen reports whether every process in a group is suspended or has
// ended. Threads are suspended with their process.
func groupIsFrozen(group int) (bool, error) {
	processes, err := unix.SysctlKinfoProcSlice("kern.proc.pgrp", group)
	if err != nil {
		return false, err
	}
	return !slices.ContainsFunc(processes, func(p unix.KinfoProc) bool { return p.Proc.P_stat != sstop && p.Proc.P_stat != szomb }), nil
}

// groupUsage sums the CPU time and memory of a process group. It runs ps, since the kernel's own interface
// needs cgo. The memory includes mapped files, and the time leaves out members that have ended.
func groupUsage(ctx context.Context, group int) (usage provider.Usage, err error) {
	out, err := exec.CommandContext(ctx, "/bin/ps", "-A", "-o", "pgid=", "-o", "rss=", "-o", "time=").Output()
	for line := range strings.Lines(string(out)) {
		var pgid, kibibytes, minutes, seconds, hundredths int
		if n, _ := fmt.Sscanf(line, "%d %d %d:%d.%d", &pgid, &kibibytes, &minutes, &seconds, &hundredths); n == 5 && pgid == group {
			usage.CPU += time.Duration((minutes*60+seconds)*100+hundredths) * 10 * time.Millisecond
			usage.Memory += int64(kibibytes) << 10
		}
	}
	return usage, err
}
