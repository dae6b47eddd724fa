package snapshot

import (
	"archive/tar"
	"context"
	"fmt"
	"io"
	"time"

	"dormouse/internal/state/sparse"
	"dormouse/internal/state/tarball"
)

// exportWindow is how many bytes an export fetches at a time. They are held in
// memory, so that a slow reader keeps no request open.
const exportWindow = 16 << 20

// Export writes a snapshot as a tar stream. If seen is not nil, it gets the
// [sparse.Hash] of each regular file, under each of its names.
func (r Repo) Export(ctx context.Context, x *Index, w io.Writer, seen func(name string, sum [32]byte)) error {
	archive := tarball.NewWriter(w)
	if x.Root.Mode.IsDir() {
		if err := archive.Begin(x.rootHeader(), 0, nil); err != nil {
			return fmt.Errorf("export the state directory: %w", err)
		}
	}
	content := &sequence{repo: r, pending: piecesOf(x.entries)}
	linked := map[string]checksum{}
	for _, e := range x.entries {
		if e.kind == kindLink {
			linked[e.target] = checksum{}
		}
	}
	for _, e := range x.entries {
		sum, err := content.writeEntry(ctx, archive, e)
		if err != nil {
			return fmt.Errorf("export %q: %w", e.name, err)
		}
		switch {
		case seen == nil:
		case e.kind == kindLink:
			seen(e.name, linked[e.target])
		case e.kind == kindFile:
			if _, ok := linked[e.name]; ok {
				linked[e.name] = sum
			}
			seen(e.name, sum)
		}
	}
	return archive.Close()
}

// rootHeader describes the state directory. A snapshot does not have its time, so it gets the newest of the others.
func (x *Index) rootHeader() tarball.Header {
	newest := time.Unix(0, 0)
	for i := range x.entries {
		if mtime := x.entries[i].mtime.time(); mtime.After(newest) {
			newest = mtime
		}
	}
	return tarball.Header{
		Type: tar.TypeDir, Name: "./", Mode: tarball.ModeOf(x.Root.Mode), UID: x.Root.UID, GID: x.Root.GID,
		ModTime: newest, Xattrs: x.Root.Xattrs, Exported: true,
	}
}

func (e *entry) tarHeader() tarball.Header {
	h := tarball.Header{
		Name: e.name, Linkname: e.target, Mode: uint32(e.mode), UID: int(e.uid), GID: int(e.gid),
		ModTime: e.mtime.time(), Xattrs: e.xattrs, Exported: true,
	}
	switch e.kind {
	case kindDir:
		h.Type, h.Name = tar.TypeDir, e.name+"/"
	case kindSymlink:
		h.Type = tar.TypeSymlink
	case kindLink:
		h.Type = tar.TypeLink
	default:
		h.Type = tar.TypeReg
	}
	return h
}

// sequence gives chunks in the order of their files.
type sequence struct {
	repo    Repo
	pending []piece
	// ready is the part of window that has been fetched and not yet written.
	ready  []byte
	window buffer
}

// writeEntry writes the next entry, and returns the hash of a regular file.
func (s *sequence) writeEntry(ctx context.Context, archive *tarball.Writer, e entry) (checksum, error) {
	if err := ctx.Err(); err != nil {
		return checksum{}, err
	}
	if e.kind != kindFile {
		return checksum{}, archive.Begin(e.tarHeader(), 0, nil)
	}
	extents := make([]sparse.Extent, len(e.chunks))
	for i, c := range e.chunks {
		extents[i] = sparse.Extent{Offset: c.at, Length: int64(c.size)}
	}
	if err := archive.Begin(e.tarHeader(), e.size, extents); err != nil {
		return checksum{}, err
	}
	hash := sparse.NewHash()
	for _, c := range e.chunks {
		if len(s.ready) == 0 {
			if err := s.refill(ctx); err != nil {
				return checksum{}, err
			}
		}
		data := s.ready[:c.size]
		s.ready = s.ready[c.size:]
		hash.Add(c.at, data)
		if err := archive.WriteData(c.at, data); err != nil {
			return checksum{}, err
		}
	}
	return hash.Sum(e.size), nil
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
