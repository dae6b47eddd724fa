// Package snapshot turns a directory into snapshots in a sink, and back.
// docs/format.md describes what it writes.
//
// It trusts neither side. The directory is a tenant's, and may change while it
// is read; whatever comes from the sink is verified before it is used.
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

// The limits of a snapshot. Past one, none is taken, and none is read.
const (
	maxEntries = 1_000_000
	maxDepth   = 256
	// maxPath and maxName are Linux's bounds, in bytes.
	maxPath, maxName = 4095, 255
	// maxText bounds all paths and symlink targets together.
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

// ErrDamaged is an object that does not verify, or is missing from the sink.
var ErrDamaged = errors.New("damaged")

func damaged(key string, cause error) error {
	return fmt.Errorf("%q is %w: %v", key, ErrDamaged, cause) //nolint:errorlint // a missing pack must not pass for a missing tenant
}

func tooLarge(what string, limit int) error {
	return fmt.Errorf("a snapshot may have at most %d %s; remove files, or exclude them in the sync mappings", limit, what)
}

// Repo is where one tenant's snapshots are kept.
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

func newID(t time.Time) ID { return ID(t.UTC().Format("20060102T150405Z-") + randomHex(4)) }

// Access is who may use a directory.
type Access struct {
	Mode fs.FileMode `json:"mode"`
	UID  int         `json:"uid"`
	GID  int         `json:"gid"`
	// Xattrs has its extended attributes and ACLs.
	Xattrs xattr.Set `json:"xattrs,omitempty"`
}

// Progress is told how many bytes of a transfer are done. The total may grow.
// It may be nil, and is called from any goroutine.
type Progress func(done, total int64)

func (p Progress) report(done, total int64) {
	if p != nil {
		p(done, total)
	}
}

// Source is a directory to take a snapshot of.
type Source struct {
	Dir string
	// Root and Notes are the caller's. They are stored in the manifest, and a
	// difference is a change. Dir's own mode, owner, attributes and times are not stored.
	Root  Access
	Notes []byte
	// Keep chooses by slash-separated path below Dir; nil keeps all. To refuse a
	// directory is to refuse all that is in it.
	Keep func(name string, isDir bool) bool
	// Freeze runs still while the app is frozen. It is nil if nothing can write to Dir.
	Freeze func(ctx context.Context, still func() error) error
	// Staging is a directory on Dir's filesystem, which Capture makes and removes.
	Staging string
	// Room says whether so many bytes may be copied to Staging; nil allows any.
	Room     func(bytes int64) bool
	Progress Progress
}

// objectName makes a name for a pack or manifest of an upload that began from a
// head of this generation. [Repo.Sweep] relies on it.
func objectName(generation int64) string {
	return fmt.Sprintf("%010d-%s", generation, randomHex(12))
}

// generationOf is the reverse of objectName, and refuses any other name.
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
