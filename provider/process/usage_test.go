package process_test

import (
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/provider"
)

func TestUsageCountsChildren(t *testing.T) {
	p := open(t, t.TempDir(), config.Process{Command: []string{"sh", "-c", `(while :; do :; done) & wait`}})
	testenv.Check(t, p.Start(t.Context(), "app"))
	testenv.Eventually(t, "the child's time shows", func() bool {
		usage, err := p.(provider.Meter).Usage(t.Context(), "app")
		testenv.Check(t, err)
		return usage.CPU >= 50*time.Millisecond
	})
}
