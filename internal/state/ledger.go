package state

import (
	"encoding/hex"
	"net/url"

	"dormouse/internal/state/sink"
)

// ledger has the content with which each file last crossed between a tenant
// and the outside. A side that still has that content has not changed the file.
// Its keys are escaped, since JSON would mangle a name that is not UTF-8.
type ledger map[string]entry

type entry struct {
	Sum string `json:"sha256"`
	// Version is that of the plain file in the sink, if it came from there.
	Version sink.Version `json:"version,omitempty"`
}

func (h home) ledger(file string) (ledger, error) {
	l, err := readJSON[ledger](h.path(file))
	if l == nil {
		l = ledger{}
	}
	return l, err
}

func (l ledger) get(name string) entry { return l[url.PathEscape(name)] }

func (l ledger) set(name string, e entry) { l[url.PathEscape(name)] = e }

func (l ledger) delete(name string) { delete(l, url.PathEscape(name)) }

// all yields the entries by name.
func (l ledger) all(yield func(string, entry) bool) {
	for key, e := range l {
		if name, err := url.PathUnescape(key); err == nil && !yield(name, e) {
			return
		}
	}
}

func hexOf(sum []byte) string { return hex.EncodeToString(sum) }
