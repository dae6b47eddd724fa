package process

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

// The name of each file of a program is the program's name with one of these suffixes.
const (
	recordSuffix = ".json"
	// spareSuffix is the suffix of the record file between runs. The file keeps its disk space,
	// so that a process can be started and recorded even when the disk is full.
	spareSuffix  = ".spare"
	logSuffix    = ".log"
	oldLogSuffix = ".log.1"
)

// recordSize is the size of every record, so that one can overwrite another in place.
const recordSize = 2048

// record is what is stored on disk about a run, so that its process can be found again
// after dormouse restarts. PID is 0 once the process group has ended.
type record struct {
	PID int `json:"pid"`
	// Birth is the token from kernelState that distinguishes the process from a later one with the same PID.
	Birth   string    `json:"birth"`
	Started time.Time `json:"started"`
	// Port is the port assigned to a created process.
	Port uint16 `json:"port,omitempty"`
	// Stop is set once the process has been signalled to stop.
	Stop *pendingStop `json:"stop,omitempty"`
}

// path returns the path of one of the named program's files.
func (p *Provider) path(name, suffix string) string {
	return filepath.Join(p.dir, filepath.Base(name)+suffix)
}

// pathLocked returns the path of one of the program's files.
func (p *program) pathLocked(suffix string) string { return p.provider.path(p.name, suffix) }

// loadRecordLocked reads the record that an earlier provider left, unless it has been
// read already. Until that succeeds, it is unknown whether the process runs. If
// there is no record, it writes the spare file.
func (p *program) loadRecordLocked() error {
	if p.loaded {
		return nil
	}
	data, err := os.ReadFile(p.pathLocked(recordSuffix))
	switch {
	case errors.Is(err, fs.ErrNotExist):
		_ = p.writeRecordLocked(spareSuffix, record{}) // a start tries again, and reports a failure
	case err != nil:
		return err
	case json.Unmarshal(data, &p.record) != nil:
		p.record = record{} // a power cut left it incomplete, and the process did not survive that either
	default:
		p.exitCode = unknownExitCode
	}
	p.loaded = true
	return nil
}

// writeRecordLocked writes r, padded to recordSize, to the program's file with the given suffix. It
// overwrites an existing file in place, so that it needs no new disk space.
func (p *program) writeRecordLocked(suffix string, r record) error {
	data, err := json.Marshal(r)
	if err != nil {
		return err
	}
	padding := bytes.Repeat([]byte{' '}, max(0, recordSize-len(data)))
	file, err := os.OpenFile(p.pathLocked(suffix), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(append(data, padding...))
	return errors.Join(err, file.Close())
}

// publishRecordLocked writes the record of a new run to the spare file, and renames that to be the record file.
func (p *program) publishRecordLocked(r record) error {
	if err := p.writeRecordLocked(spareSuffix, r); err != nil {
		return err
	}
	return os.Rename(p.pathLocked(spareSuffix), p.pathLocked(recordSuffix))
}

// clearRecordLocked marks the run as ended, and turns its record file back into the spare file.
func (p *program) clearRecordLocked() {
	p.record.PID, p.record.Stop = 0, nil
	_ = os.Rename(p.pathLocked(recordSuffix), p.pathLocked(spareSuffix)) // a stale record is recognised by its Birth
}

func isDiskFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

// recordFailure wraps an error from writing a process's record or blueprint: with advice for a full
// disk, and as [provider.ErrUnavailable] for a passing shortage. A process is never run without a
// record, since it could then be started twice.
func recordFailure(err error) error {
	if isDiskFull(err) {
		return fmt.Errorf("the disk of the data directory is full, so the process cannot be recorded: %w; free some space there", err)
	}
	return unavailableIfShortage(fmt.Errorf("record the process: %w", err))
}
