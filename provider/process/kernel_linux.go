package process

import (
	"bytes"
	"fmt"
	"os"
	"strings"

	"dormouse/provider"
)

// kernelState returns a process's state, and a token that no other process
// with its PID has, on this boot or another.
func kernelState(pid int) (state provider.State, birth string) {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid)) // empty once it is gone
	// The fields of proc_pid_stat(5) from the third on; the second may hold spaces.
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	const stateField, startTimeField = 0, 19
	if len(fields) <= startTimeField {
		return provider.Stopped, ""
	}
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	birth = strings.TrimSpace(string(boot)) + "/" + fields[startTimeField]
	switch fields[stateField] {
	case "Z", "X":
		return provider.Stopped, birth
	case "T":
		return provider.Paused, birth
	}
	return provider.Running, birth
}
