package snapshot

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"strings"

	"github.com/klauspost/compress/zstd"
)

const manifestMagic = "dormouse manifest\n"

// The formats of a manifest. The second adds extended attributes after the entries.
const plainManifest, xattrManifest = 1, 2

// manifestRef is how a head refers to a manifest. A manifest consists of a front and a body. The front
// lists the packs and ends with the body's checksum. The head has the front's checksum, so the front can
// be verified without the body.
type manifestRef struct {
	Name   string `json:"name"`
	Size   int64  `json:"size"`
	Front  int64  `json:"front"`
	SHA256 string `json:"sha256"`
}

// valid reports whether the reference has a well-formed name and possible sizes.
func (m manifestRef) valid() bool {
	_, ok := generationOf(m.Name)
	return ok && 0 < m.Front && m.Front < m.Size && m.Size <= maxManifest
}

// putManifest stores the manifest of x, named for a swap over the head of this generation. If stored,
// which may be zero, already refers to the same content, it writes nothing and returns stored.
func (r Repo) putManifest(ctx context.Context, x *Index, generation int64, stored manifestRef) (manifestRef, error) {
	data, ref, err := x.encode()
	if err != nil || ref.SHA256 == stored.SHA256 {
		return stored, err
	}
	ref.Name = objectName(generation)
	return ref, r.Sink.Put(ctx, r.manifestKey(ref), bytes.NewReader(data), ref.Size)
}

// encode returns x's manifest, and a reference to it that lacks only a name. It fails if x exceeds maxChunks, maxNotes
// or maxManifest.
func (x *Index) encode() ([]byte, manifestRef, error) {
	var packs []*pack
	numbers, chunks := map[*pack]int{}, 0
	for _, e := range x.entries {
		chunks += len(e.chunks)
		for _, c := range e.chunks {
			if _, ok := numbers[c.pack]; !ok {
				numbers[c.pack], packs = len(packs), append(packs, c.pack)
			}
		}
	}
	if chunks > maxChunks {
		return nil, manifestRef{}, tooLarge("chunks", maxChunks)
	}
	if len(x.Notes) > maxNotes {
		return nil, manifestRef{}, tooLarge("bytes of notes", maxNotes)
	}
	body, err := x.encodeBody(numbers)
	if err != nil {
		return nil, manifestRef{}, err
	}

	front := appendNumbers([]byte(manifestMagic), x.manifestFormat(), len(packs))
	for _, p := range packs {
		front = appendNumbers(appendText(front, p.name), p.size)
	}
	sum := sha256.Sum256(body)
	front = append(front, sum[:]...)
	ref := manifestRef{Size: int64(len(front) + len(body)), Front: int64(len(front)), SHA256: digest(front)}
	if ref.Size > maxManifest {
		return nil, manifestRef{}, tooLarge("bytes of manifest", maxManifest)
	}
	return append(front, body...), ref, nil
}

// encodeBody returns the compressed body of x's manifest. packs gives each pack's position in the front.
func (x *Index) encodeBody(packs map[*pack]int) ([]byte, error) {
	var body bytes.Buffer
	compressor, err := newCompressor(&body)
	if err != nil {
		return nil, err
	}
	w := bufio.NewWriter(compressor)
	write := func(b []byte) { _, _ = w.Write(b) } // Flush returns the first error

	b := appendNumbers(w.AvailableBuffer(), x.Root.Mode)
	b = binary.AppendVarint(binary.AppendVarint(b, int64(x.Root.UID)), int64(x.Root.GID))
	write(appendNumbers(appendText(b, string(x.Notes)), len(x.entries)))
	for _, e := range x.entries {
		write(x.appendEntry(w.AvailableBuffer(), e))
		var end int64
		for _, c := range e.chunks {
			b := append(w.AvailableBuffer(), c.sum[:]...)
			write(appendNumbers(b, c.at-end, int64(packs[c.pack]), int64(c.offset), int64(c.size), int64(c.stored)))
			end = c.end()
		}
	}
	if x.manifestFormat() == xattrManifest {
		x.writeXattrs(write)
	}
	err = errors.Join(w.Flush(), compressor.Close())
	return body.Bytes(), err
}

// appendEntry appends the encoding of an entry, without its chunks. A path is stored as a depth and a
// name, so there is no way to encode one that leaves the tree.
func (x *Index) appendEntry(b []byte, e entry) []byte {
	_, base := splitPath(e.name)
	b = appendText(appendNumbers(b, int(e.kind), strings.Count(e.name, "/")), base)
	if e.kind == kindLink {
		return appendNumbers(b, indexOfPath(x.entries, e.target))
	}
	b = appendFileTime(appendNumbers(b, uint32(e.mode), e.uid, e.gid), e.mtime)
	switch e.kind {
	case kindFile:
		return appendNumbers(b, e.size, int64(len(e.chunks)))
	case kindSymlink:
		return appendText(b, e.target)
	default:
		return b
	}
}

// newCompressor returns a compressor for one transfer, which starts no goroutine. to may be nil if only EncodeAll is called.
func newCompressor(to *bytes.Buffer) (*zstd.Encoder, error) {
	return zstd.NewWriter(to, zstd.WithEncoderConcurrency(1), zstd.WithEncoderLevel(zstd.SpeedFastest),
		zstd.WithAllLitEntropyCompression(true), zstd.WithWindowSize(256<<10),
		zstd.WithLowerEncoderMem(true), zstd.WithEncoderCRC(false))
}

// newDecompressor returns a decompressor for one transfer, which starts no goroutine. Its DecodeAll never grows the given buffer.
func newDecompressor() (*zstd.Decoder, error) {
	return zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true),
		zstd.WithDecoderMaxWindow(maxChunk), zstd.WithDecodeAllCapLimit(true))
}
