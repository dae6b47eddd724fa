package server

import (
	"context"
	"time"

	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/watcher"
)

// startState takes on the tenants' files that are on disk.
func (s *Server) startState(ctx context.Context, dir dataDir, installation string) (err error) {
	s.stores = state.NewStores(s.log)
	s.atClose(s.stores.Close)
	s.stores.SetBackupSink(s.current().BackupSink)
	options := state.Options{
		Local: state.Local{Dir: string(dir)}, Store: s.store, Capacity: s.current().Cache, OpenSink: s.stores.Open,
		Installation: installation, Serving: s.serving, Log: s.log, Notify: func(e state.Event) { s.feed.Publish(stateEvent(e)) },
	}
	if s.node != nil {
		options.Epoch = s.node.Epoch
		if err := s.purgeHomes(ctx, options.Local); err != nil {
			return err
		}
	}
	if s.state, err = state.Start(ctx, options); err == nil {
		s.atClose(s.state.Close)
	}
	return err
}

func stateEvent(e state.Event) watcher.Event {
	event := watcher.Event{Time: time.Now(), Service: "cache", Type: watcher.EventType(e.Type), Message: e.Message, Err: e.Err, Figures: e.Figures}
	if e.Key != (store.Key{}) {
		event.Service = e.Key.String()
	}
	return event
}

// snapshotAll gets the state of every claim into its sink, as far as time allows.
func (s *Server) snapshotAll(ctx context.Context) {
	if s.current().SnapshotTimeout == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, s.current().SnapshotTimeout)
	defer cancel()
	if err := s.state.SyncAll(ctx, state.OnShutdown); err != nil {
		s.log.Warn("some state is not in its sink; it stays on this disk, and goes there after the next start", "error", err)
	}
}
