package history

import (
	"bytes"
	"encoding/gob"
	"fmt"
	"slices"
	"time"

	"dormouse/internal/store"
	"dormouse/watcher"
)

// checkpoint has what the activity log cannot tell: how long dormouse ran, the
// services that slept throughout, and the part of a busy day that the log has dropped.
type checkpoint struct {
	At     time.Time
	Tracks map[string]*track
}

// Checkpoint returns the history as it is now, for [Rebuild].
func (h *History) Checkpoint(now time.Time) ([]byte, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	var data bytes.Buffer
	err := gob.NewEncoder(&data).Encode(checkpoint{now, h.tracks})
	return data.Bytes(), err
}

// Rebuild returns the history of earlier runs, from their last checkpoint, if
// any, and the activity log, newest entry first. It ends at their last sign of
// life. With an error, it is what the log alone gives.
func Rebuild(saved []byte, log []store.Activity) (h *History, err error) {
	var c checkpoint
	if len(saved) > 0 {
		if err = gob.NewDecoder(bytes.NewReader(saved)).Decode(&c); err != nil {
			c, err = checkpoint{}, fmt.Errorf("read the checkpoint: %w", err)
		}
	}
	h = &History{tracks: c.Tracks}
	lastAlive := c.At
	for _, entry := range slices.Backward(log) {
		if entry.At.After(c.At) {
			h.Observe(watcher.Event{Time: entry.At, Service: entry.Service, Type: watcher.EventType(entry.Type)})
			lastAlive = later(lastAlive, entry.At)
		}
	}
	for _, t := range h.tracks {
		t.end(lastAlive)
		t.waking = time.Time{}
	}
	return h, err
}
