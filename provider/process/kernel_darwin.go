package process

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"dormouse/provider"
)

const sstop, szomb = 4, 5 // from sys/proc.h

// kernelState returns a process's state, and a token that no other process
// with its PID has, on this boot or another.
func kernelState(pid int) (state provider.State, birth string) {
	info, err := unix.SysctlKinfoProc("kern.proc.pid", pid)
	if err != nil {
		return provider.Stopped, ""
	}
	birth = fmt.Sprintf("%d.%d", info.Proc.P_starttime.Sec, info.Proc.P_starttime.Usec)
	switch info.Proc.P_stat {
	case szomb:
		return provider.Stopped, birth
	case sstop:
		return provider.Paused, birth
	}
	return provider.Running, birth
}

// groupIsStill reports whether every process in a group has stopped or ended. Threads stop with their process.
func groupIsStill(group int) bool {
	processes, err := unix.SysctlKinfoProcSlice("kern.proc.pgrp", group)
	return err == nil && !slices.ContainsFunc(processes, func(p unix.KinfoProc) bool { return p.Proc.P_stat != sstop && p.Proc.P_stat != szomb })
}
