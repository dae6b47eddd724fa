package process_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv"
)

// The leader idles, and so stops at once. Its children compute or start commands,
// and stop when they next get a processor.
func TestPauseWaitsForTheWholeGroup(t *testing.T) {
	dir := t.TempDir()
	p := open(t, dir, config.Process{Dir: dir, Command: []string{"sh", "-c", `
		(while :; do env true; done) &
		for i in 1 2 3; do nice yes >/dev/null & echo $! >>busy; done
		mv busy pids; wait`}})
	testenv.Check(t, p.Start(t.Context(), "app"))
	var pids []byte
	testenv.Eventually(t, "its children have begun", func() bool {
		pids, _ = os.ReadFile(filepath.Join(dir, "pids"))
		return len(pids) > 0
	})
	for range 10 {
		testenv.Check(t, p.Pause(t.Context(), "app"))
		for pid := range strings.FieldsSeq(string(pids)) {
			if stat, _ := os.ReadFile(fmt.Sprintf("/proc/%s/stat", pid)); !strings.Contains(string(stat), ") T ") {
				t.Fatalf("a child has not stopped: %s", stat)
			}
		}
		testenv.Check(t, p.Resume(t.Context(), "app"))
	}
}
