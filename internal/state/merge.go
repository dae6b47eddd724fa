package state

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path"
	"strings"
	"syscall"

	"dormouse/internal/event"
	"dormouse/internal/state/disk"
	"dormouse/internal/state/sink"
	"dormouse/internal/state/sparse"
	"dormouse/watcher"
)

// maxConflicts limits how many conflicts an [ImportResult] names.
const maxConflicts = 1000

// roomStep is how many bytes are written between two checks of the free
// space, for a file that fits only if it is sparse.
const roomStep = 4 << 20

// ImportResult says what became of the files that were merged into a state.
type ImportResult struct {
	// Written, Unchanged and Removed count files.
	Written, Unchanged, Removed int
	// Skipped counts devices, FIFOs and sockets.
	Skipped int
	// Unprivileged counts the paths that were written without their setuid or setgid
	// bit, their capabilities, or another attribute that only root may set.
	Unprivileged int
	Bytes        int64
	// Conflicts has the names under which files were written because the tenant has changed its own versions too.
	Conflicts []string
}

// merger merges files from an archive or from the sink into a tenant's state. If both sides have changed a file,
// it keeps both versions. The tenant's file lock is held throughout.
type merger struct {
	ImportResult
	tenant *tenant
	files  Files
	bases  mergeBases
	// overwrite is set if the incoming version replaces a file that the tenant has changed too.
	overwrite bool
	// exported has further merge bases if the files come from an archive: those of the tenant's last export.
	exported mergeBases
	// conflictNames has the name that each file in conflict was written under, by the name that it came with.
	conflictNames map[string]string
	// dirty is set once a merge base or a file has changed.
	dirty bool
}

// newMerger opens the tenant's state for a merge. The caller holds the tenant's file lock, and calls finish.
func newMerger(t *tenant) (m *merger, err error) {
	m = &merger{tenant: t, conflictNames: map[string]string{}}
	if m.bases, err = readJSON[mergeBases](t.cacheDir.path(mergeBasesFile)); err != nil {
		return nil, err
	}
	if m.bases == nil {
		m.bases = mergeBases{}
	}
	m.files.root, err = os.OpenRoot(t.stateDir())
	return m, err
}

// finish closes the state directory, after flushing the files to disk and saving the merge bases if either has
// changed. If a file was written or removed, it tells the cache, counts that as the app's activity, and
// publishes an event that names source as the origin.
func (m *merger) finish(source string) error {
	t := m.tenant
	defer m.files.Close()
	if !m.dirty {
		return nil
	}
	// The files are flushed first: after a power cut, merge bases that are
	// ahead of them would keep them from being pulled again.
	err := disk.Flush(t.stateDir())
	if err == nil {
		err = writeJSON(t.cacheDir.path(mergeBasesFile), m.bases)
	}
	if m.Written+m.Removed == 0 {
		return err
	}
	t.Cache.Changed(t.key)
	if t.app != nil {
		t.app.Touch()
	}
	t.Notify(watcher.Event{Type: event.Received, Service: t.key.String(), Message: fmt.Sprintf("%d written, %d of them beside the tenant's own, and %d removed, from %s",
		m.Written, len(m.Conflicts), m.Removed, source)})
	return err
}

// incomingFile is a regular file that is to be merged into the state.
type incomingFile struct {
	name string
	// size is how many bytes the file may take on the disk.
	size    int64
	content sparse.Content
	// mode is zero if the source does not give one.
	mode fs.FileMode
	// setAttrs gives the temporary file its time and other attributes, just before it is renamed.
	setAttrs func(*tempFile) error
}

// mergeFile writes an incoming file under its name, or beside the tenant's version if both sides have changed it.
// It returns the name that it wrote, which is empty if the file brought nothing new, and the content's checksum.
func (m *merger) mergeFile(ctx context.Context, f incomingFile) (written, sum string, err error) {
	if f.name, err = m.files.cleanPath(f.name); err != nil {
		return "", "", err
	}
	tmp, err := m.files.createTemp(f.name, f.mode, func(file *os.File) (err error) {
		sum, err = m.writeContent(ctx, file, f)
		return err
	})
	if err != nil {
		return "", "", fmt.Errorf("write %q: %w", f.name, err)
	}
	defer tmp.discard()
	written, err = m.mergeTemp(tmp, f, sum)
	return written, sum, err
}

// writeContent writes the content of f to file, and returns its checksum. Zeros take no space, so a file that
// seems too large is still written, and fails with ENOSPC only once it has taken half of the free space.
func (m *merger) writeContent(ctx context.Context, file *os.File, f incomingFile) (sum string, err error) {
	fits, hash := m.tenant.Cache.FitsTemporarily(f.size), sparse.NewHash()
	var used, allowed int64
	size, err := f.content.Fill(file, func(offset int64, data []byte) error {
		used += int64(len(data))
		if !fits && used > allowed {
			allowed = used + roomStep
			if !m.tenant.Cache.FitsTemporarily(allowed) {
				return syscall.ENOSPC
			}
		}
		hash.Add(offset, data)
		return context.Cause(ctx)
	})
	if err != nil {
		return "", err
	}
	return formatSum(hash.Sum(size)), nil
}

// mergeTemp renames tmp, which has the content of f with the checksum sum, to the name of f, or to a conflict
// name if the tenant has changed that file too and overwrite is not set. It returns the name that it used, or ""
// if the content brings nothing new, and counts the file in the result.
func (m *merger) mergeTemp(tmp *tempFile, f incomingFile, sum string) (written string, err error) {
	m.dirty = true
	written = f.name
	before := m.sizeAndTime(f.name)
	own, err := m.checksum(f.name)
	missing := errors.Is(err, fs.ErrNotExist)
	replace := own != "" && own != sum && (m.overwrite || m.isBase(f.name, own))
	switch {
	case missing:
	case err != nil && !errors.Is(err, ErrBadPath):
		return "", err
	case replace:
		if err := tmp.file.Sync(); err != nil { // a power cut must leave the old content or the new
			return "", err
		}
	case sum == own, m.isBase(f.name, sum): // the incoming file brings nothing new
		m.Unchanged++
		return "", nil
	}
	// The app may have written while we read and synced.
	if !missing && !replace || m.sizeAndTime(f.name) != before {
		written, err = m.pickConflictName(f.name, sum, func(other string) bool {
			there, err := m.checksum(other)
			return there == sum || errors.Is(err, fs.ErrNotExist)
		})
		if err != nil {
			return "", err
		}
	}
	if err := f.setAttrs(tmp); err != nil {
		return "", fmt.Errorf("write %q: %w", f.name, err)
	}
	if err := tmp.renameTo(written); err != nil {
		return "", err
	}
	m.Written++
	m.Bytes += f.size
	return written, nil
}

// isBase reports whether sum is the checksum of a merge base of the file
// name, so that a side with that content has not changed the file.
func (m *merger) isBase(name, sum string) bool {
	return sum == m.bases.get(name).Sum || sum == m.exported.get(name).Sum
}

// sizeAndTime returns a file's size and modification time, by which a
// write is detected. Both are zero if the file is missing.
func (m *merger) sizeAndTime(name string) (stat struct{ size, modified int64 }) {
	if info, err := m.files.root.Lstat(name); err == nil {
		stat.size, stat.modified = info.Size(), info.ModTime().UnixNano()
	}
	return stat
}

// pickConflictName returns the name for the incoming version of a file in conflict, and records the conflict. The
// name has a part of the checksum sum in it, so that a second try adds no third file. free reports whether a name
// is unused, or has the same content.
func (m *merger) pickConflictName(name, sum string, free func(other string) bool) (string, error) {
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
			m.conflictNames[name] = other
			if len(m.Conflicts) < maxConflicts {
				m.Conflicts = append(m.Conflicts, other)
			}
			return other, nil
		}
	}
	return "", fmt.Errorf("%w: every name for a conflict over %q is taken; remove some of those files", ErrBadPath, name)
}

// checksum returns the SHA-256 of a file in the state, in hexadecimal.
// It fails with [ErrBadPath] for anything but a regular file.
func (m *merger) checksum(name string) (string, error) {
	file, err := m.files.Open(name)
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
	return formatSum(hash.Sum(size)), nil
}

// mergeBases has, for each file, the content with which it was last pulled, imported or exported. A side that still has
// that content has not changed the file. The keys are escaped paths, since JSON would mangle a name that is not UTF-8.
type mergeBases map[string]mergeBase

// mergeBase identifies the content that one file had on both sides.
type mergeBase struct {
	Sum string `json:"sha256"`
	// Version is the version of the plain file in the sink, if the content came from there.
	Version sink.Version `json:"version,omitempty"`
}

func (b mergeBases) get(name string) mergeBase { return b[url.PathEscape(name)] }

func (b mergeBases) set(name string, base mergeBase) { b[url.PathEscape(name)] = base }

func (b mergeBases) delete(name string) { delete(b, url.PathEscape(name)) }

// all yields each file's path and merge base.
func (b mergeBases) all(yield func(string, mergeBase) bool) {
	for key, base := range b {
		if name, err := url.PathUnescape(key); err == nil && !yield(name, base) {
			return
		}
	}
}

// formatSum returns a SHA-256 checksum as a mergeBase has it, in hexadecimal.
func formatSum(sum [32]byte) string { return hex.EncodeToString(sum[:]) }
