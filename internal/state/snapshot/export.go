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

// exportWindow is how many bytes an export fetches at a time. They are kept in memory, so that a slow
// reader keeps no request open.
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
	ex := &exporter{repo: r, pending: chunkRefs(x.entries)}
	linked := map[string]checksum{}
	for _, e := range x.entries {
		if e.kind == kindLink {
			linked[e.target] = checksum{}
		}
	}
	for _, e := range x.entries {
		sum, err := ex.writeEntry(ctx, archive, e)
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

// rootHeader returns the tar header of the state directory itself. A snapshot does not store that
// directory's mtime, so it gets the newest mtime of any entry.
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

var tarTypes = [...]byte{kindDir: tar.TypeDir, kindFile: tar.TypeReg, kindSymlink: tar.TypeSymlink, kindLink: tar.TypeLink}

func (e *entry) tarHeader() tarball.Header {
	h := tarball.Header{
		Type: tarTypes[e.kind], Name: e.name, Linkname: e.target, Mode: uint32(e.mode), UID: int(e.uid), GID: int(e.gid),
		ModTime: e.mtime.time(), Xattrs: e.xattrs, Exported: true,
	}
	if e.kind == kindDir {
		h.Name += "/"
	}
	return h
}

// exporter writes entries to a tar stream. It fetches their chunks ahead, in the order of the files.
type exporter struct {
	repo    Repo
	pending []chunkRef
	// ready is the part of window that has been fetched and not yet written.
	ready  []byte
	window buffer
}

// writeEntry writes e and its content to archive, and returns the hash of a regular file. It must be
// called for every entry, in order.
func (ex *exporter) writeEntry(ctx context.Context, archive *tarball.Writer, e entry) (checksum, error) {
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
		if len(ex.ready) == 0 {
			if err := ex.refill(ctx); err != nil {
				return checksum{}, err
			}
		}
		data := ex.ready[:c.size]
		ex.ready = ex.ready[c.size:]
		hash.Add(c.at, data)
		if err := archive.WriteData(c.at, data); err != nil {
			return checksum{}, err
		}
	}
	return hash.Sum(e.size), nil
}

// refill fetches as many of the pending chunks as fit in exportWindow into ex.ready.
func (ex *exporter) refill(ctx context.Context) error {
	n, size := 0, 0
	for ; n < len(ex.pending) && size+int(ex.pending[n].size) <= exportWindow; n++ {
		ex.pending[n].dest = size
		size += int(ex.pending[n].size)
	}
	batch := ex.pending[:n]
	if n < len(ex.pending) {
		ex.window.sized(exportWindow) // allocated once, rather than for each batch that is a little larger
	}
	ex.pending, ex.ready = ex.pending[n:], ex.window.sized(size)
	return ex.repo.fetch(ctx, batch, func(_ int, ref chunkRef, _, data []byte) error {
		copy(ex.ready[ref.dest:], data)
		return nil
	})
}
