package proxy

import (
	"errors"
	"io"
	"os"
	"sync/atomic"
)

const (
	// maxSpoolMemory is how much of one body is kept in memory.
	maxSpoolMemory = 32 << 10
	// maxSpoolDisk is how much of all bodies together is kept in files.
	maxSpoolDisk = 256 << 20
)

var errSpoolFull = errors.New("the bodies of held requests take all the room that they are given")

// spoolSpace is the disk space that a proxy's spools share.
type spoolSpace struct {
	dir  string
	free atomic.Int64
}

// spool is a queue of bytes, in memory and then in a file that has no name. It is not safe for concurrent use.
type spool struct {
	space  *spoolSpace
	memory []byte
	file   *os.File
	// The file's unread part is from start to end.
	start, end int64
}

// add appends p to the queue, whole or not at all: in memory up to maxSpoolMemory, and after that in the
// spool's file. It fails with [errSpoolFull] if the disk space that all spools share has run out.
func (s *spool) add(p []byte) error {
	if s.file == nil && len(s.memory)+len(p) <= maxSpoolMemory {
		s.memory = append(s.memory, p...)
		return nil
	}
	size := int64(len(p))
	err := errSpoolFull
	if s.space.free.Add(-size) >= 0 {
		err = s.writeToFile(p)
	}
	if err != nil {
		s.space.free.Add(size)
		return err
	}
	s.end += size
	return nil
}

// writeToFile writes p at the end of the spool's file, which it creates and unlinks at the first call.
func (s *spool) writeToFile(p []byte) error {
	if s.file == nil {
		file, err := os.CreateTemp(s.space.dir, "held-body-")
		if err != nil {
			return err
		}
		if err := os.Remove(file.Name()); err != nil {
			file.Close()
			return err
		}
		s.file = file
	}
	_, err := s.file.WriteAt(p, s.end)
	return err
}

func (s *spool) isEmpty() bool { return len(s.memory) == 0 && s.start == s.end }

// Read takes bytes from the front of the queue, and gives the disk space back once the queue is empty.
func (s *spool) Read(p []byte) (n int, err error) {
	switch {
	case len(s.memory) > 0:
		n = copy(p, s.memory)
		s.memory = s.memory[n:]
	case s.start < s.end:
		n, err = s.file.ReadAt(p[:min(int64(len(p)), s.end-s.start)], s.start)
		s.start += int64(n)
	default:
		return 0, io.EOF
	}
	if s.isEmpty() {
		s.clear()
	}
	return n, err
}

// clear empties the queue, and gives its disk space back.
func (s *spool) clear() {
	if s.file != nil {
		s.file.Close()
	}
	s.space.free.Add(s.end)
	*s = spool{space: s.space}
}
