package snapshot

import (
	"context"
	"fmt"

	"dormouse/internal/state/xattr"
)

// maxXattrs limits the extended attributes of all paths together, in bytes.
const maxXattrs = 256 << 20

// readXattrs fills in the extended attributes of the entries in found. Setting an attribute changes a
// path's ctime, so a path whose stamp is the same as in earlier takes them from there, without a system
// call.
func (t *sourceTree) readXattrs(ctx context.Context, earlier, found []entry) error {
	now, total := kernelNow(), 0
	for was, is := range pairByPath(earlier, found) {
		if is == nil || is.kind == kindLink {
			continue
		}
		if was != nil && was.xattrsTrusted && was.stamp == is.stamp {
			is.xattrs, is.xattrsTrusted = was.xattrs, true
		} else {
			if err := ctx.Err(); err != nil {
				return err
			}
			dir, base, err := t.cursor.openParent(is.name)
			if err == nil {
				is.xattrs, err = xattr.At(int(dir), base).Read()
			}
			if err != nil && !isGone(err) {
				return t.wrapError(is.name, err)
			}
			is.xattrsTrusted = err == nil && is.stamp.ctime.tickEndedBy(now)
		}
		total += len(is.xattrs)
	}
	if total > maxXattrs {
		return tooLarge("bytes of extended attributes", maxXattrs)
	}
	return nil
}

// countXattrs returns how many entries have extended attributes.
func (x *Index) countXattrs() (count int) {
	for i := range x.entries {
		if x.entries[i].xattrs != "" {
			count++
		}
	}
	return count
}

// manifestFormat returns the lowest format that can represent x, so that earlier versions of dormouse can
// read as many snapshots as possible.
func (x *Index) manifestFormat() int {
	if x.Root.Xattrs == "" && x.countXattrs() == 0 {
		return plainManifest
	}
	return xattrManifest
}

// writeXattrs writes the part of a manifest's body that follows the entries.
func (x *Index) writeXattrs(write func([]byte)) {
	write(appendNumbers(appendText(nil, string(x.Root.Xattrs)), x.countXattrs()))
	var b []byte
	next := 0
	for i := range x.entries {
		if set := x.entries[i].xattrs; set != "" {
			b = appendText(appendNumbers(b[:0], i-next), string(set))
			write(b)
			next = i + 1
		}
	}
}

// readXattrs decodes what writeXattrs wrote. It puts the attributes in p.entries, and returns those of the
// root directory.
func (p *parser) readXattrs() (root xattr.Set) {
	root = p.readXattrSet(xattr.MaxSize)
	next, total := 0, 0
	for range readNumber(p.decoder, "entries with extended attributes", len(p.entries)) {
		i := next + readNumber(p.decoder, "entries without extended attributes", len(p.entries)-next-1)
		set := p.readXattrSet(min(xattr.MaxSize, maxXattrs-total))
		if p.err != nil {
			break
		}
		if p.entries[i].kind == kindLink {
			p.fail(fmt.Errorf("the hard link %q has extended attributes of its own", p.entries[i].name))
		}
		p.entries[i].xattrs = set
		next, total = i+1, total+len(set)
	}
	return root
}

// readXattrSet decodes and validates one path's extended attributes, of at most limit bytes.
func (p *parser) readXattrSet(limit int) xattr.Set {
	set, err := xattr.Parse(p.readText("extended attributes", limit))
	p.fail(err)
	return set
}
