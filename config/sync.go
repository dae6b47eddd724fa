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

// TenantVariable is the placeholder for the tenant's id in the prefix of a workload's sink.
const TenantVariable = "${tenantId}"

// Sync says where and when the files of a workload's tenants are saved as snapshots.
type Sync struct {
	// Sink is where snapshots go. Its Type is empty for the default sink in the data
	// directory. Its Prefix contains [TenantVariable] exactly once.
	Sink Sink
	// Interval is the time between two snapshots while a tenant is claimed, or zero for no periodic snapshots.
	Interval time.Duration
	// OnClaim restores a tenant's files from the sink at a claim. OnRelease takes a
	// snapshot at a release. Manual allows snapshots on request.
	OnClaim, OnRelease, Manual bool
	// VerifyInterval is the time between the background passes that read every snapshot back, or zero for none.
	VerifyInterval time.Duration
	Retention      Retention
	// Mappings selects the parts of the state directory to save. If there are none, all of it is saved.
	Mappings []Mapping
}

// Retention says which snapshots are kept: the Last newest ones, and the newest one of each of Daily days.
type Retention struct {
	Last, Daily int
}

// Direction says whether the files of a [Mapping] are uploaded to the sink, downloaded from it, or both.
type Direction string

// The directions.
const (
	// Upload saves the files in snapshots.
	Upload Direction = "upload"
	// Download fetches the files from plain objects in the sink, which are not part of a snapshot.
	Download Direction = "download"
	// Bidirectional does both.
	Bidirectional Direction = "bidirectional"
)

// Mapping selects a part of the state directory, and says how it is synchronised with the sink.
type Mapping struct {
	// Path is the part's path relative to the state directory, or "." for the whole directory.
	Path string
	// SinkPath is the prefix of the part's plain objects, below the tenant's prefix. It is empty, or ends with a slash.
	SinkPath string
	// Include and Exclude are glob patterns relative to Path, in which ** matches any number of directories.
	Include, Exclude []string
	Direction        Direction
	// Copy keeps a local file whose plain object has been removed from the sink.
	Copy bool
}

// Portable reports whether another node could restore a tenant's files. That needs OnClaim,
// and a sink other than the default one, which is in one node's data directory.
func (s *Sync) Portable() bool { return s.Sink.Type != "" && s.OnClaim }

// DefaultSync returns the settings of a workload that has no sync section.
func DefaultSync() Sync {
	return Sync{
		Sink: Sink{Prefix: "tenants/" + TenantVariable + "/"}, Interval: 5 * time.Minute, VerifyInterval: 30 * 24 * time.Hour,
		OnClaim: true, OnRelease: true, Manual: true, Retention: Retention{Last: 20, Daily: 7},
	}
}

// Matches reports whether the mapping includes the file whose path in the state directory is name.
// For a directory, it reports whether the mapping may include anything inside it.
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

// matchAny reports whether any pattern matches name, or a directory that contains name.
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
	last := atMostOnce(new(string), value(&s.Retention.Last, between(1, maxRetained)))
	interval := atMostOnce(new(string), r.duration(&s.Interval, ParseDuration))
	return fields{
		"sink":     atMostOnce(&r.places.sink, r.sinkReader(&s.Sink)),
		"mappings": r.each(r.readMapping),
		"policy": r.section(fields{
			"interval":        interval,
			"interval_ms":     interval,
			"verify_interval": r.duration(&s.VerifyInterval, ParseDuration),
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

// readMapping reads one item of sync.mappings, and appends it to the workload's mappings. The default
// sink_path is the last element of its path.
func (r *workloadReader) readMapping(n *node) error {
	m := Mapping{Direction: Bidirectional}
	var sinkPathAt, mode string
	include := atMostOnce(new(string), patternsReader(&m.Include))
	r.readSection(n, fields{
		"path":      value(&m.Path, parseText),
		"sink_path": atMostOnce(&sinkPathAt, value(&m.SinkPath, parseKeyPrefix)),
		"pattern":   include,
		"include":   include,
		"exclude":   patternsReader(&m.Exclude),
		"direction": value(&m.Direction, oneOf("a direction", Upload, Download, Bidirectional)),
		"mode":      value(&mode, oneOf("a mode", "sync", "copy")),
	})
	m.Copy = mode == "copy"
	if sinkPathAt == "" && m.Path != "" {
		m.SinkPath, _ = parseKeyPrefix(path.Base(m.Path)) // normaliseSync rejects any path for which this fails
	}
	r.Sync.Mappings = append(r.Sync.Mappings, m)
	r.places.mappings = append(r.places.mappings, n.place)
	return nil
}

// patternsReader returns a reader of one glob pattern or a list of them, which it appends to into. As
// in .gitignore, a pattern without a slash matches at any depth.
func patternsReader(into *[]string) reader {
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

// normaliseSync makes the sink's prefix contain the tenant's id, and makes each mapping's
// path relative to the state volume. It reports what does not fit. It runs after the
// whole file is read, since the volumes may come later in it.
func (r *workloadReader) normaliseSync() {
	prefix := &r.Sync.Sink.Prefix
	if !strings.Contains(*prefix, TenantVariable) {
		*prefix += TenantVariable + "/"
	}
	if strings.ContainsAny(strings.Replace(*prefix, TenantVariable, "", 1), "${}") {
		r.report(r.places.sink, invalid("the prefix may hold "+TenantVariable+" once, and no other variable", "write one such as notes/"+TenantVariable))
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
			r.report(r.places.mappings[i], invalid(fmt.Sprintf("%s is outside the state volume, %s, and only that outlasts a container", whole, state),
				"map a path inside it, or move volumes.state.target"))
		}
		m.Path = cmp.Or(strings.TrimSuffix(within, "/"), ".")
	}
}
