package snapshot

import (
	"context"
	"errors"
	"strings"

	"dormouse/internal/state/sink"
)

// Purge frees the old versions that a versioned bucket keeps of a destroyed repository.
func (r Repo) Purge(ctx context.Context) error {
	return sink.Purge(ctx, r.Sink, r.Prefix, func(string) bool { return true })
}

// purgeGarbage frees the old versions that a versioned bucket keeps of the head, and of the manifests and
// packs that are garbage. The versions of any other object stay: if something else has deleted a pack that
// a snapshot needs, its old version may be the only copy.
func (r Repo) purgeGarbage(ctx context.Context, garbage func(key, name string) bool) error {
	err := sink.Purge(ctx, r.Sink, r.Prefix, func(key string) bool {
		for _, folder := range []string{manifestFolder, packFolder} {
			if name, ok := strings.CutPrefix(key, r.Prefix+folder); ok {
				return garbage(key, name)
			}
		}
		return key == r.Prefix+headName
	})
	if errors.Is(err, sink.ErrLocked) {
		return nil // a later sweep finds them again
	}
	return err
}
