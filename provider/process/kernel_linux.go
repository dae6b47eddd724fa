package process

import (
	"bytes"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"

	"dormouse/provider"
)

// Places in what statFields returns.
const stateField, threadsField, startTimeField = 0, 17, 19

// statFields returns the fields of proc_pid_stat(5) from the third on; the second may hold spaces.
func statFields(dir string) []string {
	stat, _ := os.ReadFile(dir + "/stat") // empty once it is gone
	return strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
}

// kernelState returns a process's state, and a token that no other process
// with its PID has, on this boot or another.
func kernelState(pid int) (state provider.State, birth string) {
	fields := statFields(fmt.Sprint("/proc/", pid))
	if len(fields) <= startTimeField {
		return provider.Stopped, ""
	}
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	birth = strings.TrimSpace(string(boot)) + "/" + fields[startTimeField]
	switch fields[stateField] {
	case "Z", "X":
		// That is the state of its first thread, which ends when another one execs, as the launcher's may.
		switch fields[threadsField] {
		case "0": // it is being replaced or reaped just now
			return kernelState(pid)
		case "1":
			return provider.Stopped, birth
		}
	case "T":
		return provider.Paused, birth
	}
	return provider.Running, birth
}

func groupMembers(group int) (pids []int, err error) {
	entries, err := os.ReadDir("/proc")
	for _, entry := range entries {
		pid, notProcess := strconv.Atoi(entry.Name())
		if notProcess != nil {
			continue
		}
		if its, gone := syscall.Getpgid(pid); gone == nil && its == group {
			pids = append(pids, pid)
		}
	}
	return pids, err
}

// groupIsStill reports whether every thread of every process in a group has stopped or ended.
func groupIsStill(group int) bool {
	pids, _ := groupMembers(group) // without /proc, no process is found paused to begin with
	for _, pid := range pids {
		tasks := fmt.Sprintf("/proc/%d/task/", pid)
		threads, _ := os.ReadDir(tasks) // none once it is gone
		for _, thread := range threads {
			if fields := statFields(tasks + thread.Name()); len(fields) > 0 && !strings.ContainsAny(fields[stateField], "TtZX") {
				return false
			}
		}
	}
	return true
}
