package snapshot

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"strings"
)

// manifestFront is the uncompressed beginning of a manifest.
type manifestFront struct {
	format  int
	packs   []*pack
	bodySum checksum
}

// parseFront returns a manifest's front, and what follows it.
func parseFront(data []byte) (f manifestFront, body []byte, err error) {
	data, ok := bytes.CutPrefix(data, []byte(manifestMagic))
	if !ok {
		return f, nil, errors.New("it is not a manifest")
	}
	rest := bytes.NewBuffer(data)
	d := &decoder{from: rest}
	f.format = readNumber(d, "format", math.MaxInt)
	if f.format != plainManifest && f.format != xattrManifest {
		d.fail(fmt.Errorf("it is in format %d, and this build reads up to %d", f.format, xattrManifest))
	}
	for n := readNumber(d, "packs", maxChunks); n > 0 && d.err == nil; n-- {
		p := &pack{name: d.readText("pack name", maxName), size: readNumber[int32](d, "pack size", maxPack)}
		if _, ok := generationOf(p.name); !ok {
			d.fail(fmt.Errorf("%q is not the name of a pack", p.name))
		}
		f.packs = append(f.packs, p)
	}
	d.readFull(f.bodySum[:])
	return f, rest.Bytes(), d.err
}

// parseManifest verifies and decodes a manifest, and accepts only a tree that is safe to restore. It
// allocates memory only for what it has read, never for a count that the manifest claims.
func parseManifest(data []byte) (*Index, error) {
	front, body, err := parseFront(data)
	if err != nil {
		return nil, err
	}
	if sha256.Sum256(body) != front.bodySum {
		return nil, errChecksum
	}
	decompressor, err := newDecompressor()
	if err != nil {
		return nil, err
	}
	defer decompressor.Close()
	if err := decompressor.Reset(bytes.NewReader(body)); err != nil {
		return nil, err
	}
	return parseBody(bufio.NewReader(decompressor), front)
}

// parseBody decodes the decompressed body of the manifest whose front is f.
func parseBody(body *bufio.Reader, f manifestFront) (*Index, error) {
	p := &parser{decoder: &decoder{from: body}, packs: f.packs}
	x := &Index{Root: Access{
		Mode: readNumber[fs.FileMode](p.decoder, "root's mode", math.MaxUint32), UID: int(p.readSigned()), GID: int(p.readSigned()),
	}}
	if notes := p.readText("notes", maxNotes); notes != "" {
		x.Notes = []byte(notes)
	}
	for n := readNumber(p.decoder, "entries", maxEntries); n > 0 && p.err == nil; n-- {
		p.entries = append(p.entries, p.readEntry())
	}
	if f.format == xattrManifest {
		x.Root.Xattrs = p.readXattrs()
	}
	if _, err := body.ReadByte(); !errors.Is(err, io.EOF) {
		p.fail(errors.New("it goes on after its last entry"))
	}
	if p.err != nil {
		return nil, p.err
	}
	x.entries = p.entries
	return x, nil
}

// parser reads a manifest's entries.
type parser struct {
	*decoder
	packs   []*pack
	entries []entry
	// dirs has the directories that the next entry may be in, each with a final slash.
	dirs []string
	// textSize and chunkCount are totals so far.
	textSize, chunkCount int
}

// readEntry decodes and validates the next entry, with its chunks. A failure is left in p.err.
func (p *parser) readEntry() entry {
	d := p.decoder
	e := entry{chunkState: chunksRead}
	e.kind = readNumber(d, "kind", kindLink)
	e.name = p.readPath(e.kind)
	if e.kind == kindLink {
		if first := readNumber(d, "hard link", len(p.entries)-1); d.err == nil && p.entries[first].kind == kindFile {
			e.attributes = p.entries[first].asLink()
		} else {
			d.fail(fmt.Errorf("%q is a hard link to something other than a file", e.name))
		}
		return e
	}

	e.mode = readNumber[uint16](d, "mode", 0o7777)
	e.uid, e.gid = readNumber[uint32](d, "owner", math.MaxUint32), readNumber[uint32](d, "group", math.MaxUint32)
	e.mtime = d.readFileTime()
	if e.kind == kindFile {
		e.size = readNumber[int64](d, "file size", math.MaxInt64)
		e.chunks = p.readChunks(e.size)
	}
	if e.kind == kindSymlink {
		e.target = d.readText("symlink target", min(maxPath, maxText-p.textSize))
		p.textSize += len(e.target)
		if e.target == "" || strings.Contains(e.target, "\x00") {
			d.fail(fmt.Errorf("symlink %q has an invalid target", e.name))
		}
	}
	return e
}

// readPath decodes an entry's depth and name, and returns its full path. It fails the parser if the path
// is invalid, too long or out of order.
func (p *parser) readPath(k kind) string {
	p.dirs = p.dirs[:readNumber(p.decoder, "depth", min(len(p.dirs), maxDepth-1))]
	name := p.readText("name", maxName)
	if name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00") {
		p.fail(fmt.Errorf("%q is not a name", name))
	}
	if len(p.dirs) > 0 {
		name = p.dirs[len(p.dirs)-1] + name
	}
	p.textSize += len(name)
	if len(name) > maxPath || p.textSize > maxText {
		p.fail(errors.New("its paths are too long"))
	}
	if n := len(p.entries); n > 0 && comparePaths(p.entries[n-1].name, name) >= 0 {
		p.fail(fmt.Errorf("%q is repeated or out of order", name))
	}
	if k == kindDir {
		p.dirs = append(p.dirs, name+"/")
	}
	return name
}

// readChunks decodes a file's chunks, and checks that each lies within the file and within its pack.
func (p *parser) readChunks(fileSize int64) (chunks []chunk) {
	d := p.decoder
	var end int64
	for range readNumber(d, "chunks", maxChunks-p.chunkCount) {
		var c chunk
		d.readFull(c.sum[:])
		c.at = end + readNumber(d, "hole", fileSize-end)
		which := readNumber(d, "pack", len(p.packs)-1)
		if d.err != nil {
			return nil
		}
		c.pack = p.packs[which]
		c.offset = readNumber(d, "chunk offset", c.pack.size)
		c.size = readNumber[int32](d, "chunk size", maxChunk)
		c.stored = readNumber(d, "stored size", min(c.size, c.pack.size-c.offset))
		if c.stored == 0 || int64(c.size) > fileSize-c.at {
			d.fail(errors.New("a chunk is empty, or passes the end of its file"))
			return nil
		}
		chunks, end = append(chunks, c), c.end()
	}
	p.chunkCount += len(chunks)
	return chunks
}
