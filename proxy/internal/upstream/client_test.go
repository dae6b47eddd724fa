package upstream

import (
	"context"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/watcher"
)

func TestBackendEndsWithItsTarget(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	c := NewClient(nil)
	c.backendFor(Destination{Route: &config.Route{Scheme: config.HTTP}, Target: &watcher.Target{Context: ctx}})
	equal(t, c.backends.Size(), 1)
	cancel()
	testenv.Eventually(t, "it is forgotten", func() bool { return c.backends.Size() == 0 })
}
