package snapshot

import (
	"bufio"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/sync/errgroup"

	"dormouse/internal/state/sink"
)

const (
	// maxDownloads is how many requests a transfer has open at once.
	maxDownloads = 8
	// maxGap is how many unwanted bytes are cheaper to read than to skip with another request.
	maxGap = 512 << 10
	// maxRun is how many chunks one request fetches, so that several workers share a pack of small files.
	maxRun = 2048
)

var (
	errMissing   = errors.New("it is missing")
	errTruncated = errors.New("it is cut short")
)

// chunkRef is a chunk to fetch.
type chunkRef struct {
	*chunk
	// dest tells the receiver where the chunk belongs. It is the index of the chunk's
	// entry, except in an export, where it is an offset in the window.
	dest int
}

// chunkRefs lists the chunks of entries in order, each with the index of its entry as dest.
func chunkRefs(entries []entry) (refs []chunkRef) {
	for i, e := range entries {
		for j := range e.chunks {
			refs = append(refs, chunkRef{&e.chunks[j], i})
		}
	}
	return refs
}

// chunkReceiver gets a verified chunk, both as it is stored and decompressed, and must keep neither slice.
// worker is a number below maxDownloads, and calls with the same worker do not overlap.
type chunkReceiver func(worker int, ref chunkRef, stored, data []byte) error

// fetch downloads and verifies chunks in parallel, and calls receive with each. It reorders refs.
func (r Repo) fetch(ctx context.Context, refs []chunkRef, receive chunkReceiver) error {
	runs := groupIntoRuns(refs)
	queue := make(chan []chunkRef, len(runs))
	for _, run := range runs {
		queue <- run
	}
	close(queue)

	group, ctx := errgroup.WithContext(ctx)
	for worker := range min(maxDownloads, len(runs)) {
		group.Go(func() (err error) {
			f := fetcher{repo: r, worker: worker, receive: receive, body: bufio.NewReaderSize(nil, 16<<10)}
			if f.decompressor, err = newDecompressor(); err != nil {
				return err
			}
			defer f.decompressor.Close()
			for run := range queue {
				if err := f.fetchRun(ctx, run); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return group.Wait()
}

// groupIntoRuns sorts refs by pack and offset, and groups them into runs that one range request can fetch each.
func groupIntoRuns(refs []chunkRef) (runs [][]chunkRef) {
	// Packs keep the order in which they are first wanted, so that a file is written from its start.
	rank := map[*pack]int{}
	for i, ref := range slices.Backward(refs) {
		rank[ref.pack] = i
	}
	slices.SortFunc(refs, func(a, b chunkRef) int {
		if a.pack != b.pack {
			return rank[a.pack] - rank[b.pack]
		}
		return cmp.Or(cmp.Compare(a.offset, b.offset), a.dest-b.dest, cmp.Compare(a.at, b.at))
	})
	for len(refs) > 0 {
		n := 1
		for n < min(len(refs), maxRun) && canShareRequest(refs[n-1].location, refs[n].location) {
			n++
		}
		runs, refs = append(runs, refs[:n]), refs[n:]
	}
	return runs
}

// canShareRequest reports whether b is the same chunk as a, or follows it in the same pack within maxGap.
func canShareRequest(a, b location) bool {
	gap := b.offset - (a.offset + a.stored)
	return a == b || a.pack == b.pack && 0 <= gap && gap <= maxGap
}

// fetcher is one of fetch's workers.
type fetcher struct {
	repo          Repo
	worker        int
	receive       chunkReceiver
	body          *bufio.Reader
	decompressor  *zstd.Decoder
	stored, plain buffer
}

// fetchRun reads a run of chunks from one pack with a single request, verifies each, and passes it to f.receive.
func (f *fetcher) fetchRun(ctx context.Context, run []chunkRef) error {
	first, last := run[0], run[len(run)-1]
	key := f.repo.packKey(first.pack)
	body, err := f.repo.Sink.Open(ctx, key, int64(first.offset), int64(last.offset+last.stored-first.offset))
	if err != nil {
		return classifyReadError(key, err)
	}
	defer body.Close()
	f.body.Reset(body)

	var stored, data []byte
	var sum checksum
	position := first.offset
	for _, ref := range run {
		if err := ctx.Err(); err != nil {
			return err
		}
		if ref.offset >= position { // otherwise this is the previous chunk again
			stored = f.stored.sized(int(ref.stored))
			if _, err = f.body.Discard(int(ref.offset - position)); err == nil {
				_, err = io.ReadFull(f.body, stored)
			}
			if err != nil {
				return classifyReadError(key, err)
			}
			data, position = f.decompress(stored, int(ref.size)), ref.offset+ref.stored
			sum = sha256.Sum256(data)
		}
		if len(data) != int(ref.size) || sum != ref.sum {
			return damaged(key, fmt.Errorf("the chunk at byte %d does not match its checksum", ref.offset))
		}
		if err := f.receive(f.worker, ref, stored, data); err != nil {
			return err
		}
	}
	return nil
}

// decompress returns a stored chunk's data, or nil if it does not decompress within size. A chunk that is
// not compressed is returned as it is.
func (f *fetcher) decompress(stored []byte, size int) []byte {
	if len(stored) == size {
		return stored
	}
	// With some room to spare, the decompressor copies by whole words.
	data, err := f.decompressor.DecodeAll(stored, f.plain.sized(size + 64)[:0])
	if err != nil {
		return nil
	}
	return data
}

// classifyReadError returns an ErrDamaged if err means that the object is missing or truncated. It returns
// any other error, such as a failure of the sink, unchanged.
func classifyReadError(key string, err error) error {
	switch {
	case errors.Is(err, sink.ErrUnavailable):
		return err
	case errors.Is(err, sink.ErrNotFound):
		return damaged(key, errMissing)
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return damaged(key, errTruncated)
	}
	return err
}
