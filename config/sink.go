package config

import (
	"cmp"
	"log/slog"
	"net/url"
	"slices"
	"strings"
)

// SinkType is a kind of sink.
type SinkType string

// The kinds of sink.
const (
	DirSink SinkType = "dir"
	S3Sink  SinkType = "s3"
)

// Sink is where something is kept durably.
type Sink struct {
	Type SinkType
	// Path is the directory of a DirSink.
	Path string

	Bucket, Region string
	// Endpoint is empty for Amazon's.
	Endpoint  string
	PathStyle bool
	// Without AccessKeyID, credentials come from the usual chain.
	AccessKeyID, SecretAccessKey Secret
	// NoConditionalWrites is set for a store that lacks If-Match and If-None-Match
	// on writes. It is safe only while a single installation writes there.
	NoConditionalWrites bool

	// Prefix is what keys begin with. It is empty, or ends with a slash.
	Prefix string
}

// String tells one sink from another, and holds no secret.
func (s Sink) String() string {
	switch {
	case s.Type == DirSink:
		return strings.TrimSuffix(s.Path, "/") + "/" + s.Prefix
	case s.Endpoint != "":
		return s.Endpoint + "/" + s.Bucket + "/" + s.Prefix
	}
	return "s3://" + s.Bucket + "/" + s.Prefix
}

// Secret is text that hides when it is printed or logged.
type Secret string

func (Secret) String() string { return "(secret)" }

// GoString hides the secret from %#v.
func (s Secret) GoString() string { return s.String() }

// LogValue hides the secret from a log.
func (s Secret) LogValue() slog.Value { return slog.StringValue(s.String()) }

// MarshalText hides the secret from JSON.
func (s Secret) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

func parseSecret(s string) (Secret, error) { return Secret(s), nil }

// sink reads over the default prefix that into has.
func (d *decoder) sink(into *Sink, dir string) reader {
	return optional(func(n *node) error {
		s, before := Sink{Prefix: into.Prefix}, len(d.faults)
		var pathStyleAt string
		pathStyle := once(&pathStyleAt, value(&s.PathStyle, parseBool))
		conditionalWrites := true
		d.read(n, d.section(fields{
			"conditional_writes": value(&conditionalWrites, parseBool),
			"type":               value(&s.Type, oneOf("a kind of sink", DirSink, S3Sink)),
			"path":               value(&s.Path, pathFrom(dir)),
			"bucket":             value(&s.Bucket, parseBucket),
			"region":             value(&s.Region, parseText),
			"endpoint":           value(&s.Endpoint, parseEndpoint),
			"path_style":         pathStyle,
			"force_path_style":   pathStyle,
			"access_key_id":      value(&s.AccessKeyID, fromEnvironment(parseSecret)),
			"secret_access_key":  value(&s.SecretAccessKey, fromEnvironment(parseSecret)),
			"prefix":             value(&s.Prefix, parseKeyPrefix),
			"rclone_flags":       ignored,
		}))
		if d.faults[before:].HasErrors() {
			return nil
		}
		s.NoConditionalWrites = !conditionalWrites
		if pathStyleAt == "" {
			s.PathStyle = s.Endpoint != "" // few other stores have a name for each bucket
		}
		if s.Type == "" && s.Bucket != "" {
			s.Type = S3Sink
		}
		s.Type = cmp.Or(s.Type, DirSink)
		*into = s
		return s.check()
	})
}

func (s Sink) check() error {
	switch {
	case s.Type == DirSink && s.Bucket+s.Endpoint+s.Region+string(s.AccessKeyID) != "":
		return wrong("a directory has no bucket, endpoint, region or key", "write type: s3, or remove them")
	case s.Type == DirSink && s.Path == "":
		return wrong("the sink has no place", "add path for a directory, or bucket for S3")
	case s.Type == S3Sink && s.Bucket == "":
		return wrong("the sink has no bucket", "add one")
	case s.Type == S3Sink && s.Path != "":
		return wrong("an S3 sink has no path", "write it as prefix")
	case (s.AccessKeyID == "") != (s.SecretAccessKey == ""):
		return wrong("access_key_id and secret_access_key go together", "add the other, or remove both to use AWS_ACCESS_KEY_ID and its like")
	}
	return nil
}

// ClusterFaults returns the errors in a workload that only a lone installation can use.
func (w *Workload) ClusterFaults() Faults {
	if !w.Sync.Sink.NoConditionalWrites {
		return nil
	}
	return faultsOf(w.File+": sync.sink", wrong(
		"a cluster cannot use conditional_writes: false, since a node that has lost a tenant could overwrite its new owner's snapshots",
		"use a store that has conditional writes and remove the key, or run a single dormouse without peer"))
}

func parseBucket(s string) (string, error) {
	if s == "" || strings.ContainsAny(s, "/: \t${}") {
		return "", notA(s, "a bucket's name", "write the name alone, and any path or "+TenantVariable+" as prefix")
	}
	return s, nil
}

func parseEndpoint(s string) (string, error) {
	u, err := parseURL(s)
	if err != nil {
		return "", err
	}
	if u.User != nil || strings.ContainsAny(s, "?#") {
		return "", wrong("an endpoint has no user, query or fragment", "write keys as access_key_id and secret_access_key")
	}
	return strings.TrimRight(u.String(), "/"), nil
}

// parseURL does not quote what it refuses, since a URL may hold a secret anywhere.
func parseURL(s string) (*url.URL, error) {
	u, err := url.Parse(s)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return nil, wrong("this is not a web address", "write one that begins with https:// or http://")
	}
	return u, nil
}

func parseKeyPrefix(s string) (string, error) {
	parts := slices.DeleteFunc(strings.Split(s, "/"), func(part string) bool { return part == "" || part == "." })
	if slices.Contains(parts, "..") || strings.ContainsFunc(s, func(r rune) bool { return r < ' ' }) {
		return "", notA(s, "a prefix", `write names separated by slashes, none of them ".."`)
	}
	return strings.Join(append(parts, ""), "/"), nil
}
