package process

import (
	"context"
	"errors"
	"io"
	"os"

	"dormouse/provider"
)

const (
	// maxLogSize is the size beyond which a log is rotated at the next start.
	maxLogSize = 10 << 20
	// minLogSpace is the disk space that a log needs for an app's first lines.
	minLogSpace = 16 << 10
)

// openOutputLocked opens the log for a new run. On a full disk the output is
// discarded instead, since many apps exit when they cannot print.
func (p *program) openOutputLocked() (*os.File, error) {
	log, err := p.openLogLocked()
	if !isDiskFull(err) {
		return log, err
	}
	p.provider.logger().Warn("the disk of the data directory is full, so the output of this run is discarded", "process", p.name, "error", err)
	return os.OpenFile(os.DevNull, os.O_WRONLY, 0)
}

// openLogLocked opens the program's log for appending. It first rotates a large
// log, and checks that the disk has space.
func (p *program) openLogLocked() (*os.File, error) {
	path := p.pathLocked(logSuffix)
	if info, err := os.Stat(path); err == nil && info.Size() > maxLogSize {
		if err := os.Rename(path, p.pathLocked(oldLogSuffix)); err != nil {
			return nil, err
		}
	}
	if err := checkDiskSpace(path + ".probe"); err != nil {
		return nil, err
	}
	return os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
}

// checkDiskSpace checks that minLogSpace bytes can be written, by writing a file at path and deleting it. The
// free space that a filesystem reports would not do: it ignores quotas, and btrfs overstates it.
func checkDiskSpace(path string) error {
	err := os.WriteFile(path, make([]byte, minLogSpace), 0o600)
	return errors.Join(err, os.RemoveAll(path)) // unlike Remove, this accepts a file that was never created
}

// Log implements [provider.Factory]. It returns the end of the process's log file.
func (p *Provider) Log(_ context.Context, name string) (provider.Output, error) {
	const tailSize = provider.LogLines << 10
	if _, err := p.program(name); err != nil {
		return nil, err
	}
	file, err := os.Open(p.path(name, logSuffix))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	_, _ = file.Seek(-tailSize, io.SeekEnd) // a shorter file is read from its start
	return io.ReadAll(io.LimitReader(file, tailSize))
}
