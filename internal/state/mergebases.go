package state

import (
	"net/url"

	"dormouse/internal/state/sink"
)

// mergeBases has, for each file, the content with which it was last pulled, imported or exported. A side that
// still has that content has not changed the file. The keys are escaped paths, since JSON would mangle a name that
// is not UTF-8.
type mergeBases map[string]mergeBase

// mergeBase identifies the content that one file had on both sides.
type mergeBase struct {
	Sum string `json:"sha256"`
	// Version is the version of the plain file in the sink, if the content came from there.
	Version sink.Version `json:"version,omitempty"`
}

// readMergeBases reads one of the two metadata files that have merge bases. The result is not nil, even if the
// file is missing.
func (d cacheDir) readMergeBases(file string) (mergeBases, error) {
	b, err := readJSON[mergeBases](d.path(file))
	if b == nil {
		b = mergeBases{}
	}
	return b, err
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
