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

// The files of a program are its name with these endings.
const (
	recordSuffix = ".json"
	// spareSuffix is the record's file between runs. It keeps its place on the
	// disk, so that a process can be started and recorded when that is full.
	spareSuffix  = ".spare"
	logSuffix    = ".log"
	oldLogSuffix = ".log.1"
)

// recordSize is the size of every record, so that one can overwrite another in place.
const recordSize = 2048

// record finds a process again after a restart. PID is 0 once its group has ended.
type record struct {
	PID int `json:"pid"`
	// Birth tells the process from a later one with the same PID.
	Birth   string    `json:"birth"`
	Started time.Time `json:"started"`
	// Port is the one assigned to a made process.
	Port uint16 `json:"port,omitempty"`
	// Stop is set once the process has been told to stop.
	Stop *pendingStop `json:"stop,omitempty"`
}

func (p *Provider) path(name, suffix string) string {
	return filepath.Join(p.dir, filepath.Base(name)+suffix)
}

func (p *program) pathLocked(suffix string) string { return p.owner.path(p.name, suffix) }

// loadRecordLocked reads the record that an earlier provider left, unless that has
// been done. Until it succeeds, nobody knows whether the process runs.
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
		p.record = record{} // torn by a power cut, which the process did not survive either
	default:
		p.exitCode = unknownExitCode
	}
	p.loaded = true
	return nil
}

// writeRecordLocked overwrites a file without giving up its place on the disk.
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

// publishRecordLocked records a new run, in the spare file.
func (p *program) publishRecordLocked(r record) error {
	if err := p.writeRecordLocked(spareSuffix, r); err != nil {
		return err
	}
	return os.Rename(p.pathLocked(spareSuffix), p.pathLocked(recordSuffix))
}

// forgetLocked ends the record of a run.
func (p *program) forgetLocked() {
	p.record.PID, p.record.Stop = 0, nil
	_ = os.Rename(p.pathLocked(recordSuffix), p.pathLocked(spareSuffix)) // a stale record is told by its Birth
}

func isDiskFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

// recordFailure explains why a process cannot be recorded, without which it would be started twice.
func recordFailure(err error) error {
	if isDiskFull(err) {
		return fmt.Errorf("the disk of the data directory is full, so the process cannot be recorded: %w; free some space there", err)
	}
	return unavailableIfShort(fmt.Errorf("record the process: %w", err))
}
