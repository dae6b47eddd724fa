package snapshot

import (
	"archive/tar"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
)

// exportWindow is how many bytes an export fetches at a time. They are held in
// memory, so that a slow reader keeps no request open.
const exportWindow = 16 << 20

// Export writes a snapshot as a tar stream, in which holes are zeros. If seen
// is not nil, it gets the SHA-256 of each regular file, under each of its names.
func (r Repo) Export(ctx context.Context, x *Index, w io.Writer, seen func(name string, sum [32]byte)) error {
	archive := tar.NewWriter(w)
	content := &sequence{repo: r, pending: piecesOf(x.entries)}
	linked := map[string]checksum{}
	for _, e := range x.entries {
		if e.kind == kindLink {
			linked[e.target] = checksum{}
		}
	}
	hash, to := sha256.New(), io.Writer(archive)
	if seen != nil {
		to = io.MultiWriter(archive, hash)
	}

	for _, e := range x.entries {
		hash.Reset()
		err := archive.WriteHeader(e.tarHeader())
		if err == nil && e.kind == kindFile {
			err = content.writeFile(ctx, to, e)
		}
		if err != nil {
			return fmt.Errorf("export %q: %w", e.name, err)
		}
		switch {
		case seen == nil:
		case e.kind == kindLink:
			seen(e.name, linked[e.target])
		case e.kind == kindFile:
			sum := checksum(hash.Sum(nil))
			if _, ok := linked[e.name]; ok {
				linked[e.name] = sum
			}
			seen(e.name, sum)
		}
	}
	return archive.Close()
}

func (e *entry) tarHeader() *tar.Header {
	h := &tar.Header{
		Format: tar.FormatPAX, Name: e.name, Linkname: e.target,
		Mode: int64(e.mode), Uid: int(e.uid), Gid: int(e.gid), ModTime: e.mtime.time(),
	}
	switch e.kind {
	case kindDir:
		h.Typeflag, h.Name = tar.TypeDir, e.name+"/"
	case kindSymlink:
		h.Typeflag = tar.TypeSymlink
	case kindLink:
		h.Typeflag = tar.TypeLink
	default:
		h.Typeflag, h.Size = tar.TypeReg, e.size
	}
	return h
}

// sequence gives chunks in the order of their files.
type sequence struct {
	repo    Repo
	pending []piece
	// ready is the part of window that has been fetched and not yet written.
	ready         []byte
	window, zeros buffer
}

func (s *sequence) writeFile(ctx context.Context, w io.Writer, e entry) error {
	var end int64
	for _, c := range e.chunks {
		if err := s.writeZeros(ctx, w, c.at-end); err != nil {
			return err
		}
		if len(s.ready) == 0 {
			if err := s.refill(ctx); err != nil {
				return err
			}
		}
		if _, err := w.Write(s.ready[:c.size]); err != nil {
			return err
		}
		s.ready, end = s.ready[c.size:], c.end()
	}
	return s.writeZeros(ctx, w, e.size-end)
}

func (s *sequence) writeZeros(ctx context.Context, w io.Writer, n int64) error {
	for ; n > 0 && ctx.Err() == nil; n -= copySize {
		if _, err := w.Write(s.zeros.sized(int(min(n, copySize)))); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// refill fetches as many of the next chunks as fit the window.
func (s *sequence) refill(ctx context.Context) error {
	n, size := 0, 0
	for ; n < len(s.pending) && size+int(s.pending[n].size) <= exportWindow; n++ {
		s.pending[n].owner = size // from here on, its place in the window
		size += int(s.pending[n].size)
	}
	batch := s.pending[:n]
	if n < len(s.pending) {
		s.window.sized(exportWindow) // once, rather than for each batch that is a little larger
	}
	s.pending, s.ready = s.pending[n:], s.window.sized(size)
	return s.repo.fetch(ctx, batch, func(_ int, p piece, _, data []byte) error {
		copy(s.ready[p.owner:], data)
		return nil
	})
}
