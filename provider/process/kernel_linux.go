package process

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"dormouse/provider"
	"dormouse/provider/internal/shortage"
)

// stateField, threadsField and startTimeField are indexes into the result of statFields.
const stateField, threadsField, startTimeField = 0, 17, 19

// ignoreProcessGone returns nil for the errors with which /proc says that a process
// has ended, and err otherwise. No other error may be taken to mean that.
func ignoreProcessGone(err error) error {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ESRCH) {
		return nil
	}
	return err
}

// statFields returns the fields of dir/stat, as in proc_pid_stat(5), from the third on, since
// the second may contain spaces. It returns no fields for a process that is gone.
func statFields(dir string) ([]string, error) {
	stat, err := os.ReadFile(dir + "/stat")
	return strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:])), ignoreProcessGone(err)
}

// kernelState returns a process's state, and its birth: a token that no other process with that PID
// has, on this boot or another. A process that is gone or is a zombie is Stopped.
func kernelState(pid int) (state provider.State, birth string, err error) {
	fields, err := statFields(fmt.Sprint("/proc/", pid))
	if err != nil {
		return "", "", err
	}
	if len(fields) <= startTimeField {
		return provider.Stopped, "", nil
	}
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if shortage.Is(err) { // other errors are ignored, since a sandbox may hide the file permanently
		return "", "", err
	}
	birth = strings.TrimSpace(string(boot)) + "/" + fields[startTimeField]
	switch fields[stateField] {
	case "Z", "X":
		// This is the state of the first thread only. That thread also ends when another
		// thread execs, as may happen in the launcher.
		switch fields[threadsField] {
		case "0": // it is being replaced or reaped just now
			return kernelState(pid)
		case "1":
			return provider.Stopped, birth, nil
		}
	case "T":
		return provider.Paused, birth, nil
	}
	return provider.Running, birth, nil
}

// groupMembers returns the PIDs of the processes in a process group.
func groupMembers(group int) (pids []int, err error) {
	entries, err := os.ReadDir("/proc")
	for _, entry := range entries {
		pid, notProcess := strconv.Atoi(entry.Name())
		if notProcess != nil {
			continue
		}
		if pgid, err := syscall.Getpgid(pid); err == nil && pgid == group {
			pids = append(pids, pid)
		}
	}
	return pids, err
}

// groupIsFrozen reports whether every thread of every process in a group is suspended or has ended.
func groupIsFrozen(group int) (bool, error) {
	pids, err := groupMembers(group)
	if err != nil {
		return false, err
	}
	for _, pid := range pids {
		tasks := fmt.Sprintf("/proc/%d/task/", pid)
		threads, err := os.ReadDir(tasks)
		if ignoreProcessGone(err) != nil {
			return false, err
		}
		for _, thread := range threads {
			fields, err := statFields(tasks + thread.Name())
			if err != nil || len(fields) > 0 && !strings.ContainsAny(fields[stateField], "TtZX") {
				return false, err
			}
		}
	}
	return true, nil
}

// clockTick is the unit of times in /proc, whatever the kernel's own rate.
const clockTick = 10 * time.Millisecond

// groupUsage sums the CPU time and memory of a process group. A member that ends meanwhile counts as zero.
func groupUsage(_ context.Context, group int) (usage provider.Usage, err error) {
	pids, err := groupMembers(group)
	if err != nil {
		return usage, err
	}
	for _, pid := range pids {
		cpu, err := cpuTime(pid)
		if err != nil {
			return usage, err
		}
		memory, err := anonymousMemory(pid)
		if err != nil {
			return usage, err
		}
		usage.CPU += cpu
		usage.Memory += memory
	}
	return usage, nil
}

// cpuTime returns the CPU time of a process. It includes the children that the process has
// waited for, so that the group's sum does not fall when one of them ends.
func cpuTime(pid int) (sum time.Duration, err error) {
	fields, err := statFields(fmt.Sprint("/proc/", pid))
	const utime, cstime = 11, 14
	for i := utime; i <= cstime && i < len(fields); i++ {
		ticks, _ := strconv.ParseInt(fields[i], 10, 64)
		sum += time.Duration(ticks) * clockTick
	}
	return sum, err
}

// anonymousMemory returns the resident memory of a process that is not backed by files, in bytes.
func anonymousMemory(pid int) (int64, error) {
	statm, err := os.ReadFile(fmt.Sprintf("/proc/%d/statm", pid))
	var size, resident, fileBacked int64
	_, _ = fmt.Sscan(string(statm), &size, &resident, &fileBacked) // statm is empty once the process is gone
	return (resident - fileBacked) * int64(os.Getpagesize()), ignoreProcessGone(err)
}
