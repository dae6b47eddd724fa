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

// groupUsage adds up a group's members. One that ends meanwhile counts for nothing.
func groupUsage(_ context.Context, group int) (usage provider.Usage, err error) {
	pids, err := groupMembers(group)
	if err != nil {
		return usage, err
	}
	for _, pid := range pids {
		cpu, err := processorTime(pid)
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

// processorTime includes the children that a process has waited for, so that
// the group's sum does not fall when one ends.
func processorTime(pid int) (sum time.Duration, err error) {
	fields, err := statFields(fmt.Sprint("/proc/", pid))
	const utime, cstime = 11, 14
	for i := utime; i <= cstime && i < len(fields); i++ {
		ticks, _ := strconv.ParseInt(fields[i], 10, 64)
		sum += time.Duration(ticks) * clockTick
	}
	return sum, err
}

func anonymousMemory(pid int) (int64, error) {
	statm, err := os.ReadFile(fmt.Sprintf("/proc/%d/statm", pid))
	var size, resident, fileBacked int64
	_, _ = fmt.Sscan(string(statm), &size, &resident, &fileBacked) // empty once it is gone
	return (resident - fileBacked) * int64(os.Getpagesize()), unlessGone(err)
}
