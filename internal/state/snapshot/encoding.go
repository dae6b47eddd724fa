package snapshot

import (
	"encoding/binary"
	"fmt"
	"io"
)

type integer interface {
	~int | ~int32 | ~int64 | ~uint8 | ~uint16 | ~uint32 | ~uint64
}

// appendNumbers appends numbers, which must not be negative, as unsigned varints.
func appendNumbers[T integer](b []byte, numbers ...T) []byte {
	for _, n := range numbers {
		b = binary.AppendUvarint(b, uint64(n))
	}
	return b
}

// appendText appends the length of s, and then s.
func appendText(b []byte, s string) []byte { return append(appendNumbers(b, len(s)), s...) }

func appendFileTime(b []byte, t fileTime) []byte {
	return appendNumbers(binary.AppendVarint(b, t.sec), t.nsec)
}

// decoder reads what the append functions write. It keeps its first error in err, and after that reads only zeros.
type decoder struct {
	from interface {
		io.Reader
		io.ByteReader
	}
	err error
}

// fail records err, unless the decoder has failed already.
func (d *decoder) fail(err error) {
	if d.err == nil {
		d.err = err
	}
}

// readNumber reads an unsigned varint, and fails the decoder if that is above limit. what names the field in errors.
func readNumber[T integer](d *decoder, what string, limit T) T {
	if d.err != nil {
		return 0
	}
	n, err := binary.ReadUvarint(d.from)
	if err == nil && (limit < 0 || n > uint64(limit)) {
		err = fmt.Errorf("%d is more than %d", n, limit)
	}
	if err != nil {
		d.fail(fmt.Errorf("%s: %w", what, err))
		return 0
	}
	return T(n)
}

// readSigned reads a signed varint.
func (d *decoder) readSigned() int64 {
	if d.err != nil {
		return 0
	}
	n, err := binary.ReadVarint(d.from)
	d.fail(err)
	return n
}

// readFull fills b, or fails the decoder.
func (d *decoder) readFull(b []byte) {
	if d.err == nil {
		_, d.err = io.ReadFull(d.from, b)
	}
}

// readText reads a length of at most limit, and that many bytes. what names the field in errors.
func (d *decoder) readText(what string, limit int) string {
	b := make([]byte, readNumber(d, what, limit))
	d.readFull(b)
	return string(b)
}

func (d *decoder) readFileTime() fileTime {
	return fileTime{d.readSigned(), readNumber[int64](d, "nanoseconds", 999_999_999)}
}
