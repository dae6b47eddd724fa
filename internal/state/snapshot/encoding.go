package snapshot

import (
	"encoding/binary"
	"fmt"
	"io"
)

type integer interface {
	~int | ~int32 | ~int64 | ~uint8 | ~uint16 | ~uint32 | ~uint64
}

// appendNumbers appends numbers that are not negative.
func appendNumbers[T integer](b []byte, numbers ...T) []byte {
	for _, n := range numbers {
		b = binary.AppendUvarint(b, uint64(n))
	}
	return b
}

func appendText(b []byte, s string) []byte { return append(appendNumbers(b, len(s)), s...) }

func appendInstant(b []byte, i instant) []byte {
	return appendNumbers(binary.AppendVarint(b, i.sec), i.nsec)
}

// decoder reads what the append functions write. After its first failure,
// which it keeps, it reads only zeros.
type decoder struct {
	from interface {
		io.Reader
		io.ByteReader
	}
	err error
}

func (d *decoder) fail(err error) {
	if d.err == nil {
		d.err = err
	}
}

// number reads a number from 0 to limit.
func number[T integer](d *decoder, what string, limit T) T {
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

func (d *decoder) signed() int64 {
	if d.err != nil {
		return 0
	}
	n, err := binary.ReadVarint(d.from)
	d.fail(err)
	return n
}

func (d *decoder) fill(b []byte) {
	if d.err == nil {
		_, d.err = io.ReadFull(d.from, b)
	}
}

func (d *decoder) text(what string, limit int) string {
	b := make([]byte, number(d, what, limit))
	d.fill(b)
	return string(b)
}

func (d *decoder) instant() instant {
	return instant{d.signed(), number[int64](d, "nanoseconds", 999_999_999)}
}
