package disk

import (
	"bytes"
	"io"
	"os"
)

// Fill writes content to a new file, with holes for its long runs of zeros. A
// stream does not tell where its source had holes.
func Fill(file *os.File, content io.Reader) error {
	size, err := io.Copy(sparse{file}, content)
	if err != nil {
		return err
	}
	return file.Truncate(size) // it may end in a hole
}

// sparse leaves a hole where a write would be all zeros.
type sparse struct{ file *os.File }

func (s sparse) Write(p []byte) (int, error) {
	if len(bytes.TrimLeft(p, "\x00")) > 0 {
		return s.file.Write(p)
	}
	_, err := s.file.Seek(int64(len(p)), io.SeekCurrent)
	return len(p), err
}
