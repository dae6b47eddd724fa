package config

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/bmatcuk/doublestar/v4"
)

// TenantVariable stands for the tenant's id in the prefix of a workload's sink.
const TenantVariable = "${tenantId}"

// Sync says how a workload's state is kept.
type Sync struct {
	// Sink has no Type for the one in the data directory. Its Prefix holds TenantVariable once.
	Sink Sink
	// Interval is between snapshots of a claim, or zero for none.
	Interval                   time.Duration
	OnClaim, OnRelease, Manual bool
	// VerifyInterval is between the background passes that read every snapshot back, or zero for none.
	VerifyInterval time.Duration
	Retention      Retention
	// Without Mappings, all of the state directory is kept.
	Mappings []Mapping
}

// Retention says which snapshots are kept: the newest Last, and the newest of each of Daily days.
type Retention struct {
	Last, Daily int
}

// Direction is which way a mapping's files go.
type Direction string

// The directions.
const (
	// Upload is into snapshots.
	Upload Direction = "upload"
	// Download is from the plain files in the sink.
	Download      Direction = "download"
	Bidirectional Direction = "bidirectional"
)

// Mapping is a part of the state directory.
type Mapping struct {
	// Path is relative to the state directory, and "." for all of it.
	Path string
	// SinkPath is where its plain files are, below the tenant's prefix. It is empty, or ends with a slash.
	SinkPath string
	// Include and Exclude are patterns with **, relative to Path.
	Include, Exclude []string
	Direction        Direction
	// Copy keeps a file that has been removed from the plain files.
	Copy bool
}

// Portable reports whether another node could serve the state. The default sink is in one node's data directory.
func (s *Sync) Portable() bool { return s.Sink.Type != "" && s.OnClaim }

// DefaultSync returns what applies to a workload that says nothing.
func DefaultSync() Sync {
	return Sync{
		Sink: Sink{Prefix: "tenants/" + TenantVariable + "/"}, Interval: 5 * time.Minute, VerifyInterval: 30 * 24 * time.Hour,
		OnClaim: true, OnRelease: true, Manual: true, Retention: Retention{Last: 20, Daily: 7},
	}
}

// Matches reports whether the mapping has a file, by its path in the state
// directory. For a directory, it reports whether the mapping can have anything in it.
func (m Mapping) Matches(name string, isDir bool) bool {
	if isDir && (name == "." || strings.HasPrefix(m.Path+"/", name+"/")) {
		return true
	}
	within, inside := strings.CutPrefix(name, m.Path+"/")
	if name == m.Path {
		within, inside = path.Base(name), true
	}
	if !inside && m.Path != "." {
		return false
	}
	return !matchAny(m.Exclude, within) && (isDir || len(m.Include) == 0 || matchAny(m.Include, within))
}

// matchAny takes a match on a directory for one on all that is in it.
func matchAny(patterns []string, name string) bool {
	for ; name != "." && len(patterns) > 0; name = path.Dir(name) {
		if slices.ContainsFunc(patterns, func(p string) bool { return doublestar.MatchUnvalidated(p, name) }) {
			return true
		}
	}
	return false
}

const maxRetained = 1000

func (r *workloadReader) syncFields() fields {
	s := &r.Sync
	last := once(new(string), value(&s.Retention.Last, between(1, maxRetained)))
	interval := once(new(string), duration(&s.Interval))
	return fields{
		"sink":     once(&r.places.sink, r.sink(&s.Sink, r.dir)),
		"mappings": r.each(r.readMapping),
		"policy": r.section(fields{
			"interval":        interval,
			"interval_ms":     interval,
			"verify_interval": duration(&s.VerifyInterval),
			"on_claim":        value(&s.OnClaim, parseBool),
			"on_release":      value(&s.OnRelease, parseBool),
			"manual":          value(&s.Manual, parseBool),
		}),
		"retention": func(n *node) error {
			if n.text != "" { // a count alone
				s.Retention.Daily = 0
				return last(n)
			}
			return r.section(fields{
				"keep": last, "keep_last": last,
				"keep_daily": value(&s.Retention.Daily, between(0, maxRetained)),
			})(n)
		},
	}
}

func (r *workloadReader) readMapping(n *node) error {
	m := Mapping{Direction: Bidirectional}
	var sinkPathAt, mode string
	include := once(new(string), patterns(&m.Include))
	r.read(n, r.section(fields{
		"path":      value(&m.Path, parseText),
		"sink_path": once(&sinkPathAt, value(&m.SinkPath, parseKeyPrefix)),
		"pattern":   include,
		"include":   include,
		"exclude":   patterns(&m.Exclude),
		"direction": value(&m.Direction, oneOf("a direction", Upload, Download, Bidirectional)),
		"mode":      value(&mode, oneOf("a mode", "sync", "copy")),
	}))
	if m.Copy = mode == "copy"; sinkPathAt == "" && m.Path != "" {
		m.SinkPath, _ = parseKeyPrefix(path.Base(m.Path)) // checkSync refuses the path that would fail here
	}
	r.Sync.Mappings, r.places.mappings = append(r.Sync.Mappings, m), append(r.places.mappings, n.place)
	return nil
}

// patterns reads one pattern or a list. As in .gitignore, one without a slash matches at any depth.
func patterns(into *[]string) reader {
	return func(n *node) error {
		items := n.children
		if n.text != "" {
			items = []*node{n}
		}
		for _, item := range items {
			p := strings.TrimRight(strings.TrimSpace(item.text), "/")
			if n.shape == mapping || p == "" || p[0] == '!' || !doublestar.ValidatePattern(p) {
				return notA(item.text, "a pattern", `write one such as "*.tmp" or "cache/**", in quotes`)
			}
			if !strings.Contains(p, "/") {
				p = "**/" + p
			}
			*into = append(*into, strings.TrimPrefix(strings.TrimPrefix(p, "./"), "/"))
		}
		return nil
	}
}

// checkSync needs the volumes, which may come later in the file.
func (r *workloadReader) checkSync() {
	prefix := &r.Sync.Sink.Prefix
	if !strings.Contains(*prefix, TenantVariable) {
		*prefix += TenantVariable + "/"
	}
	if strings.ContainsAny(strings.Replace(*prefix, TenantVariable, "", 1), "${}") {
		r.report(r.places.sink, wrong("the prefix may hold "+TenantVariable+" once, and no other variable", "write one such as notes/"+TenantVariable))
	}
	state := r.Container.Volumes[0].Target
	for i := range r.Sync.Mappings {
		m := &r.Sync.Mappings[i]
		whole := path.Clean(m.Path)
		if !path.IsAbs(whole) {
			whole = path.Join(state, whole)
		}
		within, inside := strings.CutPrefix(whole+"/", state+"/")
		if !inside {
			r.report(r.places.mappings[i], wrong(fmt.Sprintf("%s is outside the state volume, %s, and only that outlasts a container", whole, state),
				"map a path inside it, or move volumes.state.target"))
		}
		m.Path = cmp.Or(strings.TrimSuffix(within, "/"), ".")
	}
}
