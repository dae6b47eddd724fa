// Package snapshot stores a directory as snapshots in a sink, and restores them. docs/format.md describes
// what it writes.
//
// A chunk is a piece of a file, stored in a pack. A stamp is a local file's inode and ctime, by which a scan can tell that
// the file is unchanged. An aside is a snapshot that is kept without becoming the current one, as after a conflict.
//
// It trusts neither side. The directory belongs to a tenant, and may change while it is read. Whatever
// comes from the sink is verified before it is used.
package snapshot

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
	"time"

	"dormouse/internal/state/sink"
	"dormouse/internal/state/xattr"
)

// format is the version of heads and indexes that this code writes.
const format = 1

// The limits of a snapshot. A snapshot that exceeds any of them is neither taken nor read.
const (
	maxEntries = 1_000_000
	maxDepth   = 256
	// maxPath and maxName are Linux's limits, in bytes.
	maxPath, maxName = 4095, 255
	// maxText limits the bytes of all paths and symlink targets together.
	maxText   = 256 << 20
	maxChunks = 4_000_000
	maxNotes  = 16 << 20
	// maxManifest is in bytes, as stored.
	maxManifest = 512 << 20
)

// The objects of a repository, below its prefix.
const (
	headName       = "head"
	manifestFolder = "manifests/"
	packFolder     = "packs/"
)

// ErrDamaged means that an object fails verification, or is missing from the sink.
var ErrDamaged = errors.New("damaged")

// damaged returns an ErrDamaged for an object. It quotes cause without wrapping it.
func damaged(key string, cause error) error {
	return fmt.Errorf("%q is %w: %v", key, ErrDamaged, cause) //nolint:errorlint // a missing pack must not be mistaken for a missing tenant
}

// tooLarge returns the error for a snapshot that exceeds a limit.
func tooLarge(what string, limit int) error {
	return fmt.Errorf("a snapshot may have at most %d %s; remove files, or exclude them in the sync mappings", limit, what)
}

// Repo is a repository: the objects in a sink that make up one tenant's snapshots.
type Repo struct {
	Sink sink.Sink
	// Prefix ends with a slash.
	Prefix       string
	Pool, Tenant string
}

// ID names a snapshot. IDs sort by time, to the second.
type ID string

// After reports whether id is from a later second than other.
func (id ID) After(other ID) bool {
	second, _, _ := strings.Cut(string(id), "-")
	otherSecond, _, _ := strings.Cut(string(other), "-")
	return second > otherSecond
}

// newID returns a unique snapshot ID that begins with the time t.
func newID(t time.Time) ID { return ID(t.UTC().Format("20060102T150405Z-") + randomHex(4)) }

// Access is a directory's owner and permissions.
type Access struct {
	Mode fs.FileMode `json:"mode"`
	UID  int         `json:"uid"`
	GID  int         `json:"gid"`
	// Xattrs has its extended attributes and ACLs.
	Xattrs xattr.Set `json:"xattrs,omitempty"`
}

// Progress is a callback that gets how many bytes of a transfer are done. The total may grow. It may be
// nil, and is called from any goroutine.
type Progress func(done, total int64)

// report calls p unless it is nil.
func (p Progress) report(done, total int64) {
	if p != nil {
		p(done, total)
	}
}

// Source is a directory to take a snapshot of.
type Source struct {
	Dir string
	// Root and Notes are supplied by the caller and stored in the manifest. A difference in them counts as
	// a change. Dir's own mode, owner, attributes and times are not stored.
	Root  Access
	Notes []byte
	// Keep reports whether to include a path, which is relative to Dir and separated by slashes. Excluding
	// a directory excludes all that is in it. If Keep is nil, every path is included.
	Keep func(name string, isDir bool) bool
	// Freeze pauses the app, calls whileFrozen, and resumes the app. It is nil if nothing can write to Dir.
	Freeze func(ctx context.Context, whileFrozen func() error) error
	// Staging is a directory on Dir's filesystem for copies of files that changed, which Freeze needs.
	// Capture makes and removes it.
	Staging string
	// Room reports whether that many bytes may be copied to Staging. If it is nil, any number may.
	Room     func(bytes int64) bool
	Progress Progress
}

// objectName returns a unique name for a pack or manifest of an upload that began from a head of this
// generation. [Repo.Sweep] relies on the generation in the name.
func objectName(generation int64) string {
	return fmt.Sprintf("%010d-%s", generation, randomHex(12))
}

// generationOf returns the generation in a name that objectName made, and false for any other name.
func generationOf(name string) (int64, bool) {
	number, random, _ := strings.Cut(name, "-")
	generation, err := strconv.ParseInt(number, 10, 64)
	return generation, err == nil && len(random) == 24 && strings.Trim(random, "0123456789abcdef") == ""
}

func randomHex(bytes int) string {
	b := make([]byte, bytes)
	rand.Read(b)
	return hex.EncodeToString(b)
}
