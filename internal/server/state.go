package server

import (
	"context"

	"dormouse/internal/state"
)

// startState takes on the tenants' files that are on disk.
func (s *Server) startState(ctx context.Context, dir dataDir, installation string) (err error) {
	s.stores = state.NewSinkChecker(s.log)
	s.atClose(s.stores.Close)
	s.stores.SetBackupSink(s.current().BackupSink)
	options := state.Options{
		Local: state.Local{Dir: string(dir)}, Store: s.store, Capacity: s.current().Cache, OpenSink: s.stores.Open,
		Installation: installation, Serving: s.serving, Log: s.log, Notify: s.feed.Publish,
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
