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
	// downloads is how many requests a transfer has open at once.
	downloads = 8
	// maxGap is how many unwanted bytes are cheaper to read than another request.
	maxGap = 512 << 10
	// maxRun is how many pieces one request serves, so that the work on a pack
	// of small files is shared.
	maxRun = 2048
)

var (
	errMissing  = errors.New("it is missing")
	errCutShort = errors.New("it is cut short")
)

// piece is a chunk that is wanted, and the number of what it is wanted for.
type piece struct {
	*chunk
	owner int
}

// piecesOf lists the chunks of entries in order, each owned by its entry.
func piecesOf(entries []entry) (pieces []piece) {
	for i, e := range entries {
		for j := range e.chunks {
			pieces = append(pieces, piece{&e.chunks[j], i})
		}
	}
	return pieces
}

// receiver takes a verified piece, as it was stored and as it is in its file,
// and keeps neither. Calls with the same worker, a number below downloads, do not overlap.
type receiver func(worker int, p piece, stored, data []byte) error

// fetch streams pieces, which it reorders, from their packs.
func (r Repo) fetch(ctx context.Context, pieces []piece, receive receiver) error {
	runs := runsOf(pieces)
	queue := make(chan []piece, len(runs))
	for _, run := range runs {
		queue <- run
	}
	close(queue)

	group, ctx := errgroup.WithContext(ctx)
	for worker := range min(downloads, len(runs)) {
		group.Go(func() (err error) {
			f := fetcher{repo: r, worker: worker, receive: receive, body: bufio.NewReaderSize(nil, 16<<10)}
			if f.decompressor, err = newDecompressor(); err != nil {
				return err
			}
			defer f.decompressor.Close()
			for run := range queue {
				if err := f.read(ctx, run); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return group.Wait()
}

// runsOf sorts pieces into runs, each of which one request serves.
func runsOf(pieces []piece) (runs [][]piece) {
	// Packs keep the order in which they are first wanted, so that a file is written from its start.
	rank := map[*pack]int{}
	for i, p := range slices.Backward(pieces) {
		rank[p.pack] = i
	}
	slices.SortFunc(pieces, func(a, b piece) int {
		if a.pack != b.pack {
			return rank[a.pack] - rank[b.pack]
		}
		return cmp.Or(cmp.Compare(a.offset, b.offset), a.owner-b.owner, cmp.Compare(a.at, b.at))
	})
	for len(pieces) > 0 {
		n := 1
		for n < min(len(pieces), maxRun) && follows(pieces[n-1].place, pieces[n].place) {
			n++
		}
		runs, pieces = append(runs, pieces[:n]), pieces[n:]
	}
	return runs
}

func follows(a, b place) bool {
	gap := b.offset - (a.offset + a.stored)
	return a == b || a.pack == b.pack && 0 <= gap && gap <= maxGap
}

// fetcher is one of fetch's workers.
type fetcher struct {
	repo          Repo
	worker        int
	receive       receiver
	body          *bufio.Reader
	decompressor  *zstd.Decoder
	stored, plain buffer
}

func (f *fetcher) read(ctx context.Context, run []piece) error {
	first, last := run[0], run[len(run)-1]
	key := f.repo.packKey(first.pack)
	body, err := f.repo.Sink.Open(ctx, key, int64(first.offset), int64(last.offset+last.stored-first.offset))
	if err != nil {
		return readFailure(key, err)
	}
	defer body.Close()
	f.body.Reset(body)

	var stored, data []byte
	var sum checksum
	position := first.offset
	for _, p := range run {
		if err := ctx.Err(); err != nil {
			return err
		}
		if p.offset >= position { // or else it is the last chunk again
			stored = f.stored.sized(int(p.stored))
			if _, err = f.body.Discard(int(p.offset - position)); err == nil {
				_, err = io.ReadFull(f.body, stored)
			}
			if err != nil {
				return readFailure(key, err)
			}
			data, position = f.expand(stored, int(p.size)), p.offset+p.stored
			sum = sha256.Sum256(data)
		}
		if len(data) != int(p.size) || sum != p.sum {
			return damaged(key, fmt.Errorf("the chunk at byte %d does not match its checksum", p.offset))
		}
		if err := f.receive(f.worker, p, stored, data); err != nil {
			return err
		}
	}
	return nil
}

// expand returns a chunk's data, or nil if it does not decompress within size.
func (f *fetcher) expand(stored []byte, size int) []byte {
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

// readFailure tells an object that is missing or short from a sink that has failed.
func readFailure(key string, err error) error {
	switch {
	case errors.Is(err, sink.ErrUnavailable):
		return err
	case errors.Is(err, sink.ErrNotFound):
		return damaged(key, errMissing)
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return damaged(key, errCutShort)
	default:
		return err
	}
}
