package process

import (
	"errors"
	"os"
)

const (
	// maxLogSize is the size past which a log is set aside at the next start.
	maxLogSize = 10 << 20
	// minLogRoom is the room that a log needs for an app's first lines.
	minLogRoom = 16 << 10
)

// openOutputLocked opens the log for a new run. On a full disk the output is
// discarded instead, since many apps exit when they cannot print.
func (p *program) openOutputLocked() (*os.File, error) {
	log, err := p.openLogLocked()
	if !isDiskFull(err) {
		return log, err
	}
	p.owner.logger().Warn("the disk of the data directory is full, so the output of this run is discarded", "process", p.name, "error", err)
	return os.OpenFile(os.DevNull, os.O_WRONLY, 0)
}

func (p *program) openLogLocked() (*os.File, error) {
	path := p.pathLocked(logSuffix)
	if info, err := os.Stat(path); err == nil && info.Size() > maxLogSize {
		if err := os.Rename(path, p.pathLocked(oldLogSuffix)); err != nil {
			return nil, err
		}
	}
	if err := checkRoom(path + ".probe"); err != nil {
		return nil, err
	}
	return os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
}

// checkRoom writes a file and deletes it. The free space that a filesystem
// reports would not do: it ignores quotas, and btrfs overstates it.
func checkRoom(path string) error {
	err := os.WriteFile(path, make([]byte, minLogRoom), 0o600)
	if removeErr := os.Remove(path); !errors.Is(removeErr, os.ErrNotExist) {
		return errors.Join(err, removeErr)
	}
	return err
}
