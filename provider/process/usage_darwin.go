package process

import (
	"context"
	"fmt"
	"os/exec"
	"strings"
	"time"

	"dormouse/provider"
)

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
