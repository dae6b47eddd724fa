package state

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"strings"
	"syscall"
	"time"

	"dormouse/internal/event"
	"dormouse/internal/state/disk"
	"dormouse/internal/state/sparse"
	"dormouse/watcher"
)

// maxConflicts bounds the conflicts that a receipt names.
const maxConflicts = 1000

// roomStep is how many bytes are written between two checks of the disk, for a file that fits only if it has zeros.
const roomStep = 4 << 20

// ImportResult is what became of files that came from outside.
type ImportResult struct {
	Written, Unchanged, Removed int
	// Skipped counts devices, FIFOs and sockets.
	Skipped int
	// Unprivileged counts the paths that were written without their setuid or setgid
	// bit, their capabilities, or another attribute that only root may set.
	Unprivileged int
	Bytes        int64
	// Conflicts are the names given to files that the tenant has changed too.
	Conflicts []string
}

// intake puts files from outside into a tenant's state. The tenant's lock is held throughout.
type intake struct {
	ImportResult
	keeper *Manager
	tenant *tenant
	files  Files
	ledger ledger
	// replaceable reports whether a file of the tenant's, with this sum, may be written over.
	replaceable func(name, sum string) bool
	// familiar is another sum that the next file may have if the outside has not changed it.
	familiar string
	// moved has the name that a conflict has given a file.
	moved map[string]string
	// touched is set once the ledger or a file has changed.
	touched bool
}

func (k *Manager) beginIntake(t *tenant) (in *intake, err error) {
	in = &intake{keeper: k, tenant: t, moved: map[string]string{}}
	in.replaceable = func(name, sum string) bool { return sum == in.ledger.get(name).Sum }
	if in.ledger, err = t.home.ledger(ledgerFile); err != nil {
		return nil, err
	}
	in.files.root, err = os.OpenRoot(k.dirOf(t))
	return in, err
}

// finish makes what has come in durable, and known. from says where it came from.
func (in *intake) finish(from string) error {
	k, t := in.keeper, in.tenant
	defer in.files.Close()
	if !in.touched {
		return nil
	}
	// The files first: a ledger that is ahead of them would keep them from coming again.
	err := disk.Flush(k.dirOf(t))
	if err == nil {
		err = writeJSON(t.home.path(ledgerFile), in.ledger)
	}
	if in.Written+in.Removed == 0 {
		return err
	}
	if k.Cache.Changed(t.key); t.app != nil {
		t.app.Touch()
	}
	k.Notify(watcher.Event{Type: event.Received, Service: t.key.String(), Message: fmt.Sprintf("%d written, %d of them beside the tenant's own, and %d removed, from %s",
		in.Written, len(in.Conflicts), in.Removed, from)})
	return err
}

// incoming is a regular file from outside.
type incoming struct {
	name string
	// size is how many bytes it may take on the disk.
	size    int64
	content sparse.Content
	// mode and modified are zero where the outside has none.
	mode     fs.FileMode
	modified time.Time
	// prepare, if set, is called with the draft just before that is put in place, and sets its time.
	prepare func(*draft) error
}

// file puts a file in place, or beside the tenant's own if both sides have
// changed it. It returns the name that it wrote, if any, and the content's sum.
func (in *intake) file(ctx context.Context, f incoming) (written, sum string, err error) {
	if f.name, err = in.files.clean(f.name); err != nil {
		return "", "", err
	}
	d, err := in.files.draft(f.name, f.mode, func(file *os.File) (err error) {
		sum, err = in.fill(ctx, file, f)
		return err
	})
	if err != nil {
		return "", "", fmt.Errorf("write %q: %w", f.name, err)
	}
	defer d.discard()
	written, err = in.place(d, f, sum)
	return written, sum, err
}

// fill writes a file's content, and returns its sum. Zeros take no room, so a
// file that seems too large is still written, until it has taken half of the room.
func (in *intake) fill(ctx context.Context, file *os.File, f incoming) (sum string, err error) {
	fits, hash := in.keeper.Cache.FitsTemporarily(f.size), sparse.NewHash()
	var used, allowed int64
	size, err := f.content.Fill(file, func(offset int64, data []byte) error {
		used += int64(len(data))
		if !fits && used > allowed {
			allowed = used + roomStep
			if !in.keeper.Cache.FitsTemporarily(allowed) {
				return syscall.ENOSPC
			}
		}
		hash.Add(offset, data)
		return context.Cause(ctx)
	})
	if err != nil {
		return "", err
	}
	digest := hash.Sum(size)
	return hexOf(digest[:]), nil
}

// place decides what becomes of a draft with this sum. It returns the name that it gave it, if any.
func (in *intake) place(d *draft, f incoming, sum string) (written string, err error) {
	in.touched, written = true, f.name
	before := in.stamp(f.name)
	own, err := in.sumOf(f.name)
	missing := errors.Is(err, fs.ErrNotExist)
	replace := own != "" && own != sum && in.replaceable(f.name, own)
	switch {
	case missing:
	case err != nil && !errors.Is(err, ErrBadPath):
		return "", err
	case replace:
		if err := d.file.Sync(); err != nil { // a power cut must leave the old one or the new
			return "", err
		}
	case sum == own, sum == in.ledger.get(f.name).Sum, sum == in.familiar: // the outside has nothing new
		in.Unchanged++
		return "", nil
	}
	// The app may have written while we read and synced.
	if !missing && !replace || in.stamp(f.name) != before {
		written, err = in.beside(f.name, sum, func(other string) bool {
			there, err := in.sumOf(other)
			return there == sum || errors.Is(err, fs.ErrNotExist)
		})
		if err != nil {
			return "", err
		}
	}
	if f.prepare != nil {
		if err := f.prepare(d); err != nil {
			return "", fmt.Errorf("write %q: %w", f.name, err)
		}
	} else if err := in.files.root.Chtimes(d.name, f.modified, f.modified); err != nil {
		return "", err
	}
	if err := d.place(written); err != nil {
		return "", err
	}
	in.Written++
	in.Bytes += f.size
	return written, nil
}

// stamp changes when a file is written. It is zero for one that is missing.
func (in *intake) stamp(name string) (stamp struct{ size, modified int64 }) {
	if info, err := in.files.root.Lstat(name); err == nil {
		stamp.size, stamp.modified = info.Size(), info.ModTime().UnixNano()
	}
	return stamp
}

// beside names the outside's side of a conflict, by its content, so that a second
// try adds no third file. A name is not free if the tenant has changed what is there.
func (in *intake) beside(name, sum string, free func(other string) bool) (string, error) {
	const mark, digits = ".conflict-", 8
	dir, base := path.Split(name)
	extension := path.Ext(base)
	if extension == base || len(extension) > maxName/2 {
		extension = ""
	}
	stem := strings.TrimSuffix(base, extension)
	stem = stem[:min(len(stem), maxName-len(mark)-digits-len(extension))]
	for ; sum != ""; sum = sum[digits:] {
		if other := dir + stem + mark + sum[:digits] + extension; free(other) {
			if in.moved[name] = other; len(in.Conflicts) < maxConflicts {
				in.Conflicts = append(in.Conflicts, other)
			}
			return other, nil
		}
	}
	return "", fmt.Errorf("%w: every name for a conflict over %q is taken; remove some of those files", ErrBadPath, name)
}

// sumOf fails with ErrBadPath for anything but a regular file.
func (in *intake) sumOf(name string) (string, error) {
	file, err := in.files.Open(name)
	if err != nil {
		return "", err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return "", err
	}
	if info.IsDir() {
		return "", ErrBadPath
	}
	content, err := sparse.OfFile(file)
	if err != nil {
		return "", err
	}
	hash := sparse.NewHash()
	size, err := content.Each(func(offset int64, data []byte) error {
		hash.Add(offset, data)
		return nil
	})
	// The app may shorten the file meanwhile. The sum then matches nothing, as after any other change.
	if err != nil && !errors.Is(err, io.ErrUnexpectedEOF) {
		return "", err
	}
	digest := hash.Sum(size)
	return hexOf(digest[:]), nil
}
