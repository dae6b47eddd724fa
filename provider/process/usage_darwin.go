package process

import (
	"context"
	"fmt"
	"os/exec"
	"strings"
	"time"

	"dormouse/provider"
)

// groupUsage asks ps, since the kernel's own interface for this needs cgo. Its
// memory includes mapped files, and its time leaves out members that have ended.
func groupUsage(ctx context.Context, group int) (usage provider.Usage, err error) {
	out, err := exec.CommandContext(ctx, "/bin/ps", "-A", "-o", "pgid=", "-o", "rss=", "-o", "time=").Output()
	for line := range strings.Lines(string(out)) {
		var its, kibibytes, minutes, seconds, hundredths int
		if n, _ := fmt.Sscanf(line, "%d %d %d:%d.%d", &its, &kibibytes, &minutes, &seconds, &hundredths); n == 5 && its == group {
			usage.CPU += time.Duration((minutes*60+seconds)*100+hundredths) * 10 * time.Millisecond
			usage.Memory += int64(kibibytes) << 10
		}
	}
	return usage, err
}
