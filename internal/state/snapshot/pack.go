package snapshot

import (
	"bytes"
	"context"
	"crypto/sha256"
	"maps"
	"sync"

	"github.com/klauspost/compress/zstd"
)

const (
	// packSize and uploads make a capture's buffers 16 MiB at most. The collector lets them cost twice that.
	packSize, uploads = 4 << 20, 4
	// maxPack is what a reader accepts.
	maxPack = 64 << 20
	// smallPack is the size up to which a buffer grows by steps.
	smallPack = 256 << 10
)

// packer gathers the new chunks of one Capture into packs, and uploads each
// while the next one fills. One goroutine at a time calls its methods.
type packer struct {
	upload *Upload
	// ctx ends with the first failed upload, which is its cause.
	ctx     context.Context
	cancel  context.CancelCauseFunc
	running sync.WaitGroup
	// spare holds the buffers that are not in use. They start as nil.
	spare chan []byte

	filling *pack
	data    []byte
	sent    []*pack

	compressor *zstd.Encoder
	compressed []byte
}

// newPacker returns a packer that the caller closes.
func newPacker(ctx context.Context, u *Upload) *packer {
	p := &packer{upload: u, spare: make(chan []byte, uploads)}
	p.ctx, p.cancel = context.WithCancelCause(ctx)
	for range uploads {
		p.spare <- nil
	}
	return p
}

// add returns the chunk for some data, which it stores unless that has been done.
func (p *packer) add(ctx context.Context, at int64, data []byte) (c chunk, err error) {
	c = chunk{sum: sha256.Sum256(data), at: at}
	var known bool
	if c.place, known = p.upload.places()[c.sum]; known {
		return c, nil
	}
	stored := data
	if compressible(data) {
		if p.compressor == nil {
			if p.compressor, err = newCompressor(nil); err != nil {
				return c, err
			}
		}
		if p.compressed = p.compressor.EncodeAll(data, p.compressed[:0]); len(p.compressed) < len(data)-len(data)/32 {
			stored = p.compressed
		}
	}
	c.place, err = p.put(ctx, c.sum, stored, len(data))
	return c, err
}

// put appends a chunk, as it is to be stored, to the pack that is filling.
func (p *packer) put(ctx context.Context, sum checksum, stored []byte, size int) (place, error) {
	if len(p.data)+len(stored) > packSize {
		p.send()
	}
	if p.filling == nil {
		select {
		case p.data = <-p.spare:
		case <-ctx.Done():
			return place{}, context.Cause(ctx)
		}
		// A failed upload's buffer comes back too, but the sink may still be reading it.
		if err := context.Cause(p.ctx); err != nil {
			return place{}, err
		}
		p.filling = &pack{name: objectName(p.upload.Generation())}
	}
	if need := len(p.data) + len(stored); need > cap(p.data) && need > smallPack {
		p.data = append(make([]byte, 0, packSize), p.data...)
	}
	where := place{p.filling, int32(len(p.data)), int32(len(stored)), int32(size)} //nolint:gosec // none is above packSize
	p.data = append(p.data, stored...)
	p.upload.places()[sum] = where
	return where, nil
}

// send starts the upload of the pack that is filling, if one is.
func (p *packer) send() {
	full, data, repo := p.filling, p.data, p.upload.repo
	if full == nil {
		return
	}
	p.filling, p.data, p.sent = nil, nil, append(p.sent, full)
	p.running.Go(func() {
		if err := repo.Sink.Put(p.ctx, repo.packKey(full), bytes.NewReader(data), int64(len(data))); err != nil {
			p.cancel(err)
		} else {
			full.size = int32(len(data)) //nolint:gosec // it is at most packSize
		}
		p.spare <- data[:0]
	})
}

// flush returns once every chunk is in the sink.
func (p *packer) flush() error {
	p.send()
	p.running.Wait()
	return context.Cause(p.ctx)
}

// close ends the uploads, and has the Upload forget the chunks that did not arrive.
func (p *packer) close() {
	p.cancel(nil)
	p.running.Wait()
	for _, sent := range p.sent {
		p.upload.uploaded += int64(sent.size)
	}
	maps.DeleteFunc(p.upload.known, func(_ checksum, where place) bool { return where.pack.size == 0 })
}
