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

// checkpoint is the stored form of a history. It has what the activity log lacks: how long dormouse
// ran, the services that slept throughout, and the part of a busy day that the log has dropped.
type checkpoint struct {
	At     time.Time
	Tracks map[string]*track
}

// Checkpoint encodes the history as it is now, for [Rebuild].
func (h *History) Checkpoint(now time.Time) ([]byte, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	var data bytes.Buffer
	err := gob.NewEncoder(&data).Encode(checkpoint{now, h.tracks})
	return data.Bytes(), err
}

// Rebuild returns the history of the server's earlier runs, from their last checkpoint, if any, and
// the activity log, newest entry first. The history ends at the latest time that either of them records.
// If the checkpoint cannot be read, Rebuild returns an error, and the history from the log alone.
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
			lastAlive = latest(lastAlive, entry.At)
		}
	}
	for _, t := range h.tracks {
		t.endSpan(lastAlive)
		t.wakeBegan = time.Time{}
	}
	return h, err
}
