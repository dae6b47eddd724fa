package server

import (
	"context"

	"dormouse/internal/state"
)

// startState starts the sink checker and the state manager, which adopts the tenants' files that are on disk.
func (s *Server) startState(ctx context.Context) (err error) {
	s.sinks = state.NewSinkChecker(s.log)
	s.atClose(s.sinks.Close)
	s.sinks.SetBackupSink(s.current().BackupSink)
	options := state.Options{
		Local: state.Local{Dir: string(s.dir)}, Store: s.store, Capacity: s.current().Cache, OpenSink: s.sinks.Open,
		Installation: s.installation, Serving: s.serving, Log: s.log, Notify: s.feed.Publish,
	}
	if s.node != nil {
		options.Epoch = s.node.Epoch
		if err := s.purgeDeletedTenants(ctx, options.Local); err != nil {
			return err
		}
	}
	if s.state, err = state.Start(ctx, options); err == nil {
		s.atClose(s.state.Close)
	}
	return err
}

// snapshotAll uploads the files of every claimed tenant to its sink, for at most snapshot_timeout. A failure is only logged.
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
