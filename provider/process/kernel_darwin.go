package process

import (
	"fmt"

	"golang.org/x/sys/unix"

	"dormouse/provider"
)

// kernelState returns a process's state, and a token that no other process
// with its PID has, on this boot or another.
func kernelState(pid int) (state provider.State, birth string) {
	info, err := unix.SysctlKinfoProc("kern.proc.pid", pid)
	if err != nil {
		return provider.Stopped, ""
	}
	birth = fmt.Sprintf("%d.%d", info.Proc.P_starttime.Sec, info.Proc.P_starttime.Usec)
	const sstop, szomb = 4, 5 // from sys/proc.h
	switch info.Proc.P_stat {
	case szomb:
		return provider.Stopped, birth
	case sstop:
		return provider.Paused, birth
	}
	return provider.Running, birth
}
