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
	// packSize and maxUploads limit a capture's buffers to 16 MiB. With garbage collection, they can cost
	// twice that.
	packSize, maxUploads = 4 << 20, 4
	// maxPack is the largest pack that a manifest may refer to.
	maxPack = 64 << 20
	// smallPack is the size up to which a pack's buffer grows gradually. Beyond it, packSize is allocated at once.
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
	// freeBuffers has the pack buffers that are not in use. They start as nil.
	freeBuffers chan []byte

	// current is the pack that is being filled, and data is its content so far.
	current *pack
	data    []byte

	compressor *zstd.Encoder
	compressed []byte
}

// newPacker returns a packer that the caller closes.
func newPacker(ctx context.Context, u *Upload) *packer {
	p := &packer{upload: u, freeBuffers: make(chan []byte, maxUploads)}
	p.ctx, p.cancel = context.WithCancelCause(ctx)
	for range maxUploads {
		p.freeBuffers <- nil
	}
	return p
}

// add returns the chunk for data at this file offset. Unless the upload already has a chunk with that content, it
// appends the data to the current pack, compressed if it looks compressible and that saves more than 1/32.
func (p *packer) add(ctx context.Context, at int64, data []byte) (c chunk, err error) {
	c = chunk{sum: sha256.Sum256(data), at: at}
	var known bool
	if c.location, known = p.upload.chunkLocations()[c.sum]; known {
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
	c.location, err = p.appendChunk(ctx, c.sum, stored, len(data))
	return c, err
}

// appendChunk appends a chunk, as it is to be stored, to the current pack, and returns its location,
// which it also records in the Upload. size is its uncompressed length. If the pack is full, it starts
// that pack's upload and waits for a free buffer.
func (p *packer) appendChunk(ctx context.Context, sum checksum, stored []byte, size int) (location, error) {
	if len(p.data)+len(stored) > packSize {
		p.startUpload()
	}
	if p.current == nil {
		select {
		case p.data = <-p.freeBuffers:
		case <-ctx.Done():
			return location{}, context.Cause(ctx)
		}
		// The buffer of a failed upload is returned too, but the sink may still be reading it.
		if err := context.Cause(p.ctx); err != nil {
			return location{}, err
		}
		p.current = &pack{name: objectName(p.upload.Generation())}
	}
	if need := len(p.data) + len(stored); need > cap(p.data) && need > smallPack {
		p.data = append(make([]byte, 0, packSize), p.data...)
	}
	where := location{p.current, int32(len(p.data)), int32(len(stored)), int32(size)} //nolint:gosec // none is above packSize
	p.data = append(p.data, stored...)
	p.upload.chunkLocations()[sum] = where
	return where, nil
}

// startUpload begins to upload the current pack in the background, if there is one.
func (p *packer) startUpload() {
	full, data, repo := p.current, p.data, p.upload.repo
	if full == nil {
		return
	}
	p.current, p.data = nil, nil
	p.running.Go(func() {
		if err := repo.Sink.Put(p.ctx, repo.packKey(full), bytes.NewReader(data), int64(len(data))); err != nil {
			p.cancel(err)
		} else {
			full.size = int32(len(data)) //nolint:gosec // it is at most packSize
			p.upload.uploaded.Add(int64(len(data)))
		}
		p.freeBuffers <- data[:0]
	})
}

// flush uploads the current pack, and waits until every chunk is in the sink or an upload has failed.
func (p *packer) flush() error {
	p.startUpload()
	p.running.Wait()
	return context.Cause(p.ctx)
}

// close cancels the running uploads and waits for them. It makes the Upload forget the chunks that did not
// reach the sink.
func (p *packer) close() {
	p.cancel(nil)
	p.running.Wait()
	maps.DeleteFunc(p.upload.known, func(_ checksum, where location) bool { return where.pack.size == 0 })
}
