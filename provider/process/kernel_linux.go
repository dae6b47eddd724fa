package process

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"syscall"

	"dormouse/provider"
	"dormouse/provider/internal/shortage"
)

// Places in what statFields returns.
const stateField, threadsField, startTimeField = 0, 17, 19

// unlessGone drops the errors with which /proc says that a process has ended. No other means that.
func unlessGone(err error) error {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ESRCH) {
		return nil
	}
	return err
}

// statFields returns the fields of proc_pid_stat(5) from the third on; the second
// may hold spaces. There are none for a process that is gone.
func statFields(dir string) ([]string, error) {
	stat, err := os.ReadFile(dir + "/stat")
	return strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:])), unlessGone(err)
}

// kernelState returns a process's state, and a token that no other process
// with its PID has, on this boot or another.
func kernelState(pid int) (state provider.State, birth string, err error) {
	fields, err := statFields(fmt.Sprint("/proc/", pid))
	if err != nil {
		return "", "", err
	}
	if len(fields) <= startTimeField {
		return provider.Stopped, "", nil
	}
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if shortage.Is(err) { // a sandbox may hide it for good
		return "", "", err
	}
	birth = strings.TrimSpace(string(boot)) + "/" + fields[startTimeField]
	switch fields[stateField] {
	case "Z", "X":
		// That is the state of its first thread, which ends when another one execs, as the launcher's may.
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
func groupIsStill(group int) (bool, error) {
	pids, err := groupMembers(group)
	if err != nil {
		return false, err
	}
	for _, pid := range pids {
		tasks := fmt.Sprintf("/proc/%d/task/", pid)
		threads, err := os.ReadDir(tasks)
		if unlessGone(err) != nil {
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
