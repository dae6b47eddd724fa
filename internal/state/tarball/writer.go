package tarball

import (
	"archive/tar"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"path"
	"slices"
	"strconv"
	"time"

	"dormouse/internal/state/sparse"
)

const (
	blockSize = 512
	// maxExtents keeps the map of a sparse file within the 1 MiB that archive/tar reads.
	maxExtents = 25_000
)

// Writer writes a PAX archive.
type Writer struct {
	stream io.Writer
	tar    *tar.Writer

	// data receives the current file's content. unwritten has its extents that remain to be written, and
	// padding is how many zeros follow them.
	data      io.Writer
	unwritten []sparse.Extent
	padding   int64
}

// NewWriter returns a writer, which the caller closes.
func NewWriter(w io.Writer) *Writer { return &Writer{stream: w, tar: tar.NewWriter(w)} }

// Begin finishes the previous entry and writes the header of a new one. For a regular file, size and
// extents say where it has data, which the caller then passes to [Writer.WriteData]. For any other type
// they are zero.
func (w *Writer) Begin(h Header, size int64, extents []sparse.Extent) error {
	if err := w.finishEntry(); err != nil {
		return err
	}
	records, err := h.paxRecords()
	if err != nil {
		return err
	}
	w.unwritten = alignExtents(extents, size)
	if stored := (sparse.Content{Extents: w.unwritten}).DataSize(); stored < size {
		return w.beginSparse(h, records, size, stored)
	}
	w.data = w.tar
	return w.tar.WriteHeader(&tar.Header{
		Format: tar.FormatPAX, Typeflag: h.Type, Name: h.Name, Linkname: h.Linkname, Size: size,
		Mode: int64(h.Mode), Uid: h.UID, Gid: h.GID, ModTime: h.ModTime, PAXRecords: records,
	})
}

// alignExtents widens extents to whole tar blocks within size, as GNU tar needs, and joins those that touch. While there
// are more than maxExtents, it also joins those with the shortest holes between them.
func alignExtents(extents []sparse.Extent, size int64) []sparse.Extent {
	for gap := int64(0); ; gap = max(2*gap, blockSize) {
		var joined []sparse.Extent
		for _, e := range extents {
			start := e.Offset - e.Offset%blockSize
			end := e.End() + min(paddingAfter(e.End()), size-e.End())
			if last := len(joined) - 1; last >= 0 && start-joined[last].End() <= gap {
				joined[last].Length = end - joined[last].Offset
			} else {
				joined = append(joined, sparse.Extent{Offset: start, Length: end - start})
			}
		}
		if len(joined) <= maxExtents {
			return joined
		}
		extents = joined
	}
}

// paddingAfter returns how many bytes bring n up to a multiple of the block size.
func paddingAfter(n int64) int64 { return -n & (blockSize - 1) }

// beginSparse writes the headers of a file in GNU's sparse format 1.0, which archive/tar reads but cannot
// write. stored is how many of its size bytes are in extents.
func (w *Writer) beginSparse(h Header, records map[string]string, size, stored int64) error {
	// A last extent of no length gives GNU tar the size of a file that ends in a hole.
	extentMap := fmt.Appendln(nil, len(w.unwritten)+1)
	for _, e := range w.unwritten {
		extentMap = fmt.Appendf(extentMap, "%d\n%d\n", e.Offset, e.Length)
	}
	extentMap = padded(fmt.Appendf(extentMap, "%d\n0\n", size))
	entrySize := int64(len(extentMap)) + stored

	maps.Copy(records, map[string]string{
		"GNU.sparse.major": "1", "GNU.sparse.minor": "0", "GNU.sparse.name": h.Name, "GNU.sparse.realsize": strconv.FormatInt(size, 10),
		"uid": strconv.Itoa(h.UID), "gid": strconv.Itoa(h.GID), "mtime": formatTime(h.ModTime),
	})
	sizeField := entrySize
	if entrySize >= 8<<30 { // too large for the field's eleven octal digits
		sizeField, records["size"] = 0, strconv.FormatInt(entrySize, 10)
	}
	var extended []byte
	for _, key := range slices.Sorted(maps.Keys(records)) {
		extended = appendRecord(extended, key, records[key])
	}
	if err := w.tar.Flush(); err != nil {
		return err
	}
	w.data, w.padding = w.stream, paddingAfter(stored)
	// A reader that does not know the format writes the map and the data under this name, not over the file.
	const fallbackName = "GNUSparseFile.0/"
	_, err := w.stream.Write(slices.Concat(
		ustarBlock(tar.TypeXHeader, "PaxHeaders.0/sparse", 0, int64(len(extended))), padded(extended),
		ustarBlock(tar.TypeReg, fallbackName+path.Base(h.Name), h.Mode, sizeField), extentMap))
	return err
}

// padded extends b with zeros to a multiple of the block size.
func padded(b []byte) []byte { return append(b, make([]byte, paddingAfter(int64(len(b))))...) }

// appendRecord appends a PAX record, which begins with its own length.
func appendRecord(b []byte, key, value string) []byte {
	rest := " " + key + "=" + value + "\n"
	length := len(rest)
	for length != len(strconv.Itoa(length))+len(rest) {
		length++
	}
	return append(strconv.AppendInt(b, int64(length), 10), rest...)
}

// formatTime formats t as in a PAX record: decimal seconds since 1970, with a fraction.
func formatTime(t time.Time) string {
	seconds, nanoseconds := t.Unix(), t.Nanosecond()
	if seconds < 0 && nanoseconds > 0 {
		return fmt.Sprintf("-%d.%09d", -(seconds + 1), 1e9-nanoseconds)
	}
	return fmt.Sprintf("%d.%09d", seconds, nanoseconds)
}

// The offsets of a header block's fields.
const (
	modeAt, sizeAt     = 100, 124
	checksumAt, typeAt = 148, 156
	magicAt            = 257
)

// ustarBlock returns a header block whose owner, group and time are zero, since PAX records give those.
// It cuts name to 100 bytes. size must be below 8 GiB.
func ustarBlock(kind byte, name string, mode uint32, size int64) []byte {
	b := make([]byte, blockSize)
	copy(b[:modeAt], name)
	copy(b[modeAt:], fmt.Sprintf("%07o\x00%07o\x00%07o\x00%011o\x00%011o\x00%8s", mode, 0, 0, size, 0, ""))
	b[typeAt] = kind
	copy(b[magicAt:], "ustar\x0000")
	var checksum int
	for _, c := range b {
		checksum += int(c)
	}
	copy(b[checksumAt:], fmt.Sprintf("%06o\x00", checksum))
	return b
}

// WriteData writes a block of the current file. The block must lie within the file's extents, and after
// the previous block. Any part of the extents that is skipped is written as zeros.
func (w *Writer) WriteData(offset int64, data []byte) error {
	if err := w.writeZerosUntil(offset); err != nil {
		return err
	}
	length := int64(len(data))
	if len(w.unwritten) == 0 || w.unwritten[0].Offset != offset || w.unwritten[0].Length < length {
		return errors.New("write to an archive: the data is outside the file's extents")
	}
	w.advance(length)
	_, err := w.data.Write(data)
	return err
}

// writeZerosUntil writes zeros for the unwritten parts of the current file's extents before offset.
func (w *Writer) writeZerosUntil(offset int64) error {
	for len(w.unwritten) > 0 && w.unwritten[0].Offset < offset {
		n := min(w.unwritten[0].End(), offset) - w.unwritten[0].Offset
		if err := sparse.WriteZeros(w.data, n); err != nil {
			return err
		}
		w.advance(n)
	}
	return nil
}

// advance removes n bytes from the front of the first unwritten extent.
func (w *Writer) advance(n int64) {
	first := &w.unwritten[0]
	first.Offset += n
	first.Length -= n
	if first.Length == 0 {
		w.unwritten = w.unwritten[1:]
	}
}

// finishEntry fills the rest of the current file's extents with zeros, and writes the padding of a sparse file.
func (w *Writer) finishEntry() error {
	if err := w.writeZerosUntil(math.MaxInt64); err != nil {
		return err
	}
	padding := w.padding
	w.padding = 0
	return sparse.WriteZeros(w.stream, padding)
}

// Close ends the archive, and leaves the stream open.
func (w *Writer) Close() error {
	if err := w.finishEntry(); err != nil {
		return err
	}
	return w.tar.Close()
}
