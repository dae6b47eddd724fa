// Package sparse copies and hashes the content of files without spending time or space on their holes.
package sparse

import (
	"bytes"
	"errors"
	"io"
	"iter"
	"os"

	"golang.org/x/sys/unix"
)

// blockSize is how much is read at a time. A block that is all zeros becomes a hole.
const blockSize = 32 << 10

var zeros [blockSize]byte

// ErrChanged means that a file was modified or replaced under its reader.
var ErrChanged = errors.New("it changed while it was being read")

// Extent is a part of a file that is not a hole.
type Extent struct{ Offset, Length int64 }

// End returns the offset that follows the extent.
func (e Extent) End() int64 { return e.Offset + e.Length }

// Content is the bytes of a file, with the positions of its holes. It can be read only once.
type Content struct {
	// Size is negative for a stream, which has no Extents and ends where Data does.
	Size int64
	// Extents are in order, and do not overlap. The rest of the file is zeros.
	Extents []Extent
	// Data reads the bytes of the extents, end to end.
	Data io.Reader
}

// Stream returns content whose size and holes are not known.
func Stream(r io.Reader) Content { return Content{Size: -1, Data: r} }

// OfFile returns the content of an open regular file.
func OfFile(file *os.File) (Content, error) {
	info, err := file.Stat()
	if err != nil {
		return Content{}, err
	}
	c := Content{Size: info.Size()}
	var parts []io.Reader
	for e, err := range Extents(int(file.Fd()), 0, c.Size) {
		if err != nil {
			return Content{}, err
		}
		c.Extents = append(c.Extents, e)
		parts = append(parts, io.NewSectionReader(file, e.Offset, e.Length))
	}
	c.Data = io.MultiReader(parts...)
	return c, nil
}

// Extents yields the extents of the open file fd between two offsets. It fails with ErrChanged if data
// vanishes meanwhile.
func Extents(fd int, from, to int64) iter.Seq2[Extent, error] {
	return func(yield func(Extent, error) bool) {
		for from < to {
			start, err := unix.Seek(fd, from, unix.SEEK_DATA)
			end := to
			switch {
			case errors.Is(err, unix.ENXIO), err == nil && start >= to:
				return
			case errors.Is(err, unix.EINVAL), errors.Is(err, unix.ENOTSUP):
				start, err = from, nil // the filesystem does not support holes
			case err == nil:
				end, err = unix.Seek(fd, start, unix.SEEK_HOLE)
			}
			if errors.Is(err, unix.ENXIO) || err == nil && end <= start {
				err = ErrChanged
			}
			if !yield(Extent{start, min(end, to) - start}, err) || err != nil {
				return
			}
			from = end
		}
	}
}

// DataSize returns how many bytes the extents have.
func (c Content) DataSize() (size int64) {
	for _, e := range c.Extents {
		size += e.Length
	}
	return size
}

// Receiver is called with the blocks of a file in order. The ranges that it does not get are zeros. It
// must not keep data.
type Receiver func(offset int64, data []byte) error

// Each calls receive with each block that is not all zeros, and returns the size of the file.
func (c Content) Each(receive Receiver) (size int64, err error) {
	if c.Size < 0 {
		return eachBlock(c.Data, 0, make([]byte, blockSize), receive)
	}
	buffer := make([]byte, min(c.Size, blockSize))
	for _, e := range c.Extents {
		if e.Length == 0 {
			continue
		}
		end, err := eachBlock(io.LimitReader(c.Data, e.Length), e.Offset, buffer, receive)
		if err != nil {
			return 0, err
		}
		if end < e.End() {
			return 0, io.ErrUnexpectedEOF
		}
	}
	return c.Size, nil
}

// eachBlock reads r to its end, as the part of a file that begins at offset. It calls receive with each
// block that is not all zeros, and returns the offset at which r ended.
func eachBlock(r io.Reader, offset int64, buffer []byte, receive Receiver) (end int64, err error) {
	for err == nil {
		// io.ReadFull would not distinguish the end of r from a reader that was cut short.
		var filled int
		for filled < len(buffer) && err == nil {
			var n int
			n, err = r.Read(buffer[filled:])
			filled += n
		}
		if block := buffer[:filled]; !bytes.Equal(block, zeros[:filled]) {
			if err := receive(offset, block); err != nil {
				return 0, err
			}
		}
		offset += int64(filled)
	}
	if errors.Is(err, io.EOF) {
		return offset, nil
	}
	return 0, err
}

// Fill writes the content to a new, empty file, leaving holes for zeros, and returns its size. If observe
// is not nil, it is called with each block before that is written.
func (c Content) Fill(file *os.File, observe Receiver) (size int64, err error) {
	size, err = c.Each(func(offset int64, data []byte) error {
		if observe != nil {
			if err := observe(offset, data); err != nil {
				return err
			}
		}
		_, err := file.WriteAt(data, offset)
		return err
	})
	if err != nil {
		return 0, err
	}
	return size, file.Truncate(size) // it may end in a hole
}

// WriteZeros writes n zeros.
func WriteZeros(w io.Writer, n int64) error {
	for ; n > 0; n -= blockSize {
		if _, err := w.Write(zeros[:min(n, blockSize)]); err != nil {
			return err
		}
	}
	return nil
}
