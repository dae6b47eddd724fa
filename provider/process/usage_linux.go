package process

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"time"

	"dormouse/provider"
)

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
