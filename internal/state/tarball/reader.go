package tarball

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"dormouse/internal/state/sparse"
)

// maxHeaders limits all that comes before an entry's data, in bytes.
const maxHeaders = 8 << 20

// Reader reads an archive in any of the formats that archive/tar does.
//
// That package checks the map of a sparse file but does not expose it, and returns each hole as zeros,
// which for a terabyte takes minutes. So Reader finds the map in the headers that the package has read,
// and takes the data directly from the stream.
type Reader struct {
	stream *recorder
	tar    *tar.Reader
	// sparseData is the unread data of the current file if that is sparse, and padding is how many bytes follow it.
	sparseData *io.LimitedReader
	padding    int64
	// exported is the Exported field of the last entry.
	exported bool
}

// recorder is a reader that copies what is read into seen, while on is set.
type recorder struct {
	io.Reader
	on   bool
	seen []byte
}

func (r *recorder) Read(p []byte) (int, error) {
	if r.on && len(r.seen) > maxHeaders {
		return 0, fmt.Errorf("an entry has more than %d MiB of headers", maxHeaders>>20)
	}
	n, err := r.Reader.Read(p)
	if r.on {
		r.seen = append(r.seen, p[:n]...)
	}
	return n, err
}

// NewReader returns a reader of the archive in r.
func NewReader(r io.Reader) *Reader {
	stream := &recorder{Reader: r}
	return &Reader{stream: stream, tar: tar.NewReader(stream)}
}

// Next returns the next entry, whose content can be read until the next call. At the end it returns [io.EOF], or
// [io.ErrUnexpectedEOF] if the last entry was Exported and no end marker follows.
func (r *Reader) Next() (Header, sparse.Content, error) {
	if err := r.skipRest(); err != nil {
		return Header{}, sparse.Content{}, err
	}
	r.stream.on, r.stream.seen = true, r.stream.seen[:0]
	raw, err := r.tar.Next()
	r.stream.on = false
	// Some programs write no end marker, but an export that lacks it is truncated.
	if errors.Is(err, io.EOF) && r.exported && !bytes.HasSuffix(r.stream.seen, make([]byte, blockSize)) {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		return Header{}, sparse.Content{}, err
	}
	h, err := headerFromTar(raw)
	if err != nil {
		return Header{}, sparse.Content{}, fmt.Errorf("%q: %w", raw.Name, err)
	}
	r.exported = h.Exported
	numbers, isSparse := sparseMap(raw, r.stream.seen)
	if !isSparse {
		return h, sparse.Content{Size: raw.Size, Extents: []sparse.Extent{{Length: raw.Size}}, Data: r.tar}, nil
	}
	content := sparse.Content{Size: raw.Size}
	content.Extents, err = parseExtents(numbers, raw.Size)
	if err != nil || h.Type != tar.TypeReg {
		return Header{}, sparse.Content{}, fmt.Errorf("%q: %w", h.Name, errBadMap)
	}
	r.sparseData = &io.LimitedReader{R: r.stream, N: content.DataSize()}
	r.padding = paddingAfter(r.sparseData.N)
	content.Data = r.sparseData
	return h, content, nil
}

// skipRest discards what has not been read of the current entry.
func (r *Reader) skipRest() error {
	if r.sparseData == nil {
		_, err := io.Copy(io.Discard, r.tar)
		return err
	}
	_, err := io.CopyN(io.Discard, r.stream, r.sparseData.N+r.padding)
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	// The old tar.Reader still expects the data that was read past it, so it is replaced.
	r.sparseData, r.tar = nil, tar.NewReader(r.stream)
	return err
}

var errBadMap = errors.New("the map of its holes is malformed")

// sparseMap reports whether raw is a sparse file, and returns the offset and the length of each of its
// extents, in decimal. headers is what archive/tar has read to return raw, and so is well-formed.
func sparseMap(raw *tar.Header, headers []byte) (numbers []string, isSparse bool) {
	version := raw.PAXRecords["GNU.sparse.major"] + "." + raw.PAXRecords["GNU.sparse.minor"]
	listed := raw.PAXRecords["GNU.sparse.map"]
	switch {
	case raw.Typeflag == tar.TypeXGlobalHeader:
		return nil, false
	case raw.Typeflag == tar.TypeGNUSparse:
		return oldGNUMap(mainHeader(headers)), true
	case version == "1.0":
		// The map follows the header: a count and then the numbers, a line each.
		lines := strings.Split(string(mainHeader(headers)[blockSize:]), "\n")
		count, _ := strconv.Atoi(lines[0])
		return lines[1:min(len(lines), 1+2*max(count, 0))], true
	case version == "0.0", version == "0.1", version == "." && listed != "":
		return strings.FieldsFunc(listed, func(r rune) bool { return r == ',' }), true
	}
	return nil, false
}

// mainHeader returns headers from the entry's own header block on. It skips the previous entry's padding,
// and the PAX and GNU extension headers.
func mainHeader(headers []byte) []byte {
	headers = headers[len(headers)%blockSize:]
	for {
		switch headers[typeAt] {
		case tar.TypeXHeader, tar.TypeGNULongName, tar.TypeGNULongLink:
			size := parseNumber(headers[sizeAt:][:numberSize])
			headers = headers[blockSize+size+paddingAfter(size):]
		default:
			return headers
		}
	}
}

// numberSize is the length of a header field for a size or an offset.
const numberSize = 12

// parseNumber reads a field in octal, or in GNU's base 256.
func parseNumber(field []byte) (n int64) {
	if field[0]&0x80 == 0 {
		digits, _, _ := bytes.Cut(bytes.Trim(field, " \x00"), []byte{0})
		n, _ = strconv.ParseInt(string(digits), 8, 64) // an empty field is 0
		return n
	}
	for _, c := range field[1:] {
		n = n<<8 | int64(c)
	}
	return n
}

// oldGNUMap returns the offsets and lengths of a sparse file in the old GNU format, which has four extents
// in the header and 21 in each block that continues it.
func oldGNUMap(blocks []byte) (numbers []string) {
	const firstAt, extentSize = 386, 2 * numberSize
	slots := blocks[firstAt:][:4*extentSize]
	for {
		for ; len(slots) > 0 && slots[0] != 0; slots = slots[extentSize:] {
			offset, length := parseNumber(slots[:numberSize]), parseNumber(slots[numberSize:extentSize])
			numbers = append(numbers, strconv.FormatInt(offset, 10), strconv.FormatInt(length, 10))
		}
		blocks = blocks[blockSize:]
		if len(blocks) == 0 {
			return numbers
		}
		slots = blocks[:21*extentSize]
	}
}

// parseExtents converts pairs of decimal offsets and lengths to extents. It returns errBadMap unless they
// are in order and within size.
func parseExtents(numbers []string, size int64) (extents []sparse.Extent, err error) {
	var end int64
	for ; len(numbers) >= 2; numbers = numbers[2:] {
		offset, offsetErr := strconv.ParseInt(numbers[0], 10, 64)
		length, lengthErr := strconv.ParseInt(numbers[1], 10, 64)
		if offsetErr != nil || lengthErr != nil || offset < end || length < 0 || length > size-offset {
			return nil, errBadMap
		}
		extents = append(extents, sparse.Extent{Offset: offset, Length: length})
		end = offset + length
	}
	return extents, nil
}
