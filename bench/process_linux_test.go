package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"dormouse/internal/testenv"
)

// cpuTime is how long the threads of a process and of its children have run.
func cpuTime(b *testing.B, pid int) (total time.Duration) {
	b.Helper()
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*", pid))
	testenv.Check(b, err)
	for _, thread := range threads {
		total += time.Duration(numberAfter(b, readFile(b, thread+"/schedstat"), ""))
		for child := range strings.FieldsSeq(readFile(b, thread+"/children")) {
			total += cpuTime(b, int(numberAfter(b, child, "")))
		}
	}
	return total
}

// residentKB is the memory that a process has now, and peakKB the most that it has had.
func residentKB(b *testing.B, pid int) float64 {
	b.Helper()
	return numberAfter(b, readFile(b, fmt.Sprintf("/proc/%d/status", pid)), "VmRSS:")
}

func peakKB(b *testing.B, pid int) float64 {
	b.Helper()
	return numberAfter(b, readFile(b, fmt.Sprintf("/proc/%d/status", pid)), "VmHWM:")
}

func readFile(b *testing.B, path string) string {
	b.Helper()
	text, err := os.ReadFile(path)
	testenv.Check(b, err)
	return string(text)
}

func numberAfter(b *testing.B, text, label string) float64 {
	b.Helper()
	_, rest, _ := strings.Cut(text, label)
	for word := range strings.FieldsSeq(rest) {
		if number, err := strconv.ParseFloat(word, 64); err == nil {
			return number
		}
		break
	}
	b.Fatalf("no number after %q in:\n%s", label, text)
	return 0
}
