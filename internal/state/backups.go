package state

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"dormouse/config"
	"dormouse/internal/state/sink"
	"dormouse/internal/store"
)

// SendBackup copies the database backup at path to a sink, and returns the copy's key. It then deletes all but
// the newest [store.BackupsKept] backups there, with their old versions. A failure to delete is ignored.
func SendBackup(ctx context.Context, to config.Sink, path string) (key string, err error) {
	prefix, s := backupPrefix(to), sink.New(to)
	key = prefix + filepath.Base(path)
	if err := putFile(ctx, s, key, path); err != nil {
		return "", fmt.Errorf("send %s to %s: %w", path, to, err)
	}
	var older []string
	for object, err := range s.Children(ctx, prefix) {
		if err != nil {
			return key, nil // the next backup deletes the old ones
		}
		if object.Key != key && store.IsBackup(object.Key[len(prefix):]) {
			older = append(older, object.Key)
		}
	}
	slices.Sort(older)
	dropped := older[:max(0, len(older)+1-store.BackupsKept)]
	_ = s.Delete(ctx, dropped...) // after a failure, the next backup tries again
	if len(dropped) > 0 {
		newest := dropped[len(dropped)-1]
		isDropped := func(key string) bool { return key <= newest && store.IsBackup(strings.TrimPrefix(key, prefix)) }
		_ = sink.Purge(ctx, s, prefix, isDropped) // likewise, and the store's probe reports a refusal
	}
	return key, nil
}

func backupPrefix(to config.Sink) string { return to.Prefix + ourFolder + "database/" }

func putFile(ctx context.Context, s sink.Sink, key, path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	return s.Put(ctx, key, file, info.Size())
}
