package config

import (
	"cmp"
	"slices"
	"strings"
)

// SinkType is the kind of storage that a [Sink] is.
type SinkType string

// The kinds of sink: a local directory, or a bucket of an S3-compatible object store.
const (
	DirSink SinkType = "dir"
	S3Sink  SinkType = "s3"
)

// Sink is the directory or object store in which snapshots or backups are kept.
type Sink struct {
	Type SinkType
	// Path is the directory of a DirSink.
	Path string

	// Bucket and Region locate an S3Sink. The fields from here to NoConditionalWrites apply only to that type.
	Bucket, Region string
	// Endpoint is the store's URL, or empty for Amazon S3.
	Endpoint string
	// PathStyle puts the bucket's name in the path of each request, rather than in its host name.
	PathStyle bool
	// AccessKeyID and SecretAccessKey are the credentials. If they are empty, AWS's default credential chain is used.
	AccessKeyID, SecretAccessKey Secret
	// NoConditionalWrites is set for a store that lacks If-Match and If-None-Match
	// on writes. It is safe only while a single installation writes there.
	NoConditionalWrites bool

	// Prefix is put in front of every key. It is empty, or ends with a slash.
	Prefix string
}

// String returns the sink's location as a path or a URL. It identifies the sink, and contains no secret.
func (s Sink) String() string {
	switch {
	case s.Type == DirSink:
		return strings.TrimSuffix(s.Path, "/") + "/" + s.Prefix
	case s.Endpoint != "":
		return s.Endpoint + "/" + s.Bucket + "/" + s.Prefix
	}
	return "s3://" + s.Bucket + "/" + s.Prefix
}

// sinkReader returns a reader of a sink's settings. The prefix that into already has is the default
// prefix. Unless they are set, the type is S3 if there is a bucket, and path style is on if there is an
// endpoint. The reader leaves into alone if the section is null or one of its settings has an error.
func (d *decoder) sinkReader(into *Sink) reader {
	return optional(func(n *node) error {
		s := Sink{Prefix: into.Prefix}
		var pathStyleAt string
		pathStyle := atMostOnce(&pathStyleAt, value(&s.PathStyle, parseBool))
		found := d.readSection(n, fields{
			"conditional_writes": value(&s.NoConditionalWrites, parseNegatedBool),
			"type":               value(&s.Type, oneOf("a kind of sink", DirSink, S3Sink)),
			"path":               value(&s.Path, d.resolvePath),
			"bucket":             value(&s.Bucket, parseBucket),
			"region":             value(&s.Region, parseText),
			"endpoint":           value(&s.Endpoint, parseEndpoint),
			"path_style":         pathStyle,
			"force_path_style":   pathStyle,
			"access_key_id":      value(&s.AccessKeyID, fromEnvironment(parseSecret)),
			"secret_access_key":  value(&s.SecretAccessKey, fromEnvironment(parseSecret)),
			"prefix":             value(&s.Prefix, parseKeyPrefix),
			"rclone_flags":       ignoreUnsupported,
		})
		if found.HasErrors() {
			return nil
		}
		if pathStyleAt == "" {
			s.PathStyle = s.Endpoint != "" // few stores other than Amazon's have a host name for each bucket
		}
		if s.Type == "" && s.Bucket != "" {
			s.Type = S3Sink
		}
		s.Type = cmp.Or(s.Type, DirSink)
		*into = s
		return s.check()
	})
}

// check returns an error if the sink lacks a setting that its type needs, or has one that belongs to
// the other type. The two access keys must be set together.
func (s Sink) check() error {
	switch {
	case s.Type == DirSink && s.Bucket+s.Endpoint+s.Region+string(s.AccessKeyID) != "":
		return invalid("a directory has no bucket, endpoint, region or key", "write type: s3, or remove them")
	case s.Type == DirSink && s.Path == "":
		return invalid("the sink has no place", "add path for a directory, or bucket for S3")
	case s.Type == S3Sink && s.Bucket == "":
		return invalid("the sink has no bucket", "add one")
	case s.Type == S3Sink && s.Path != "":
		return invalid("an S3 sink has no path", "write it as prefix")
	case (s.AccessKeyID == "") != (s.SecretAccessKey == ""):
		return invalid("access_key_id and secret_access_key go together", "add the other, or remove both to use AWS_ACCESS_KEY_ID and its like")
	}
	return nil
}

// ClusterFaults returns an error if the workload's sink has conditional writes turned off, which is safe only on a single node.
func (w *Workload) ClusterFaults() Faults {
	if !w.Sync.Sink.NoConditionalWrites {
		return nil
	}
	return faultsOf(w.File+": sync.sink", invalid(
		"a cluster cannot use conditional_writes: false, since a node that has lost a tenant could overwrite its new owner's snapshots",
		"use a store that has conditional writes and remove the key, or run a single dormouse without peer"))
}

func parseBucket(s string) (string, error) {
	if s == "" || strings.ContainsAny(s, "/: \t${}") {
		return "", notA(s, "a bucket's name", "write the name alone, and any path or "+TenantVariable+" as prefix")
	}
	return s, nil
}

// parseEndpoint parses the URL of an object store, and removes any trailing slash.
func parseEndpoint(s string) (string, error) {
	u, err := parseURL(s)
	if err != nil {
		return "", err
	}
	if u.User != nil || strings.ContainsAny(s, "?#") {
		return "", invalid("an endpoint has no user, query or fragment", "write keys as access_key_id and secret_access_key")
	}
	return strings.TrimRight(u.String(), "/"), nil
}

// parseKeyPrefix cleans a prefix for object keys. The result has no leading slash, and is empty or ends with a slash.
func parseKeyPrefix(s string) (string, error) {
	parts := slices.DeleteFunc(strings.Split(s, "/"), func(part string) bool { return part == "" || part == "." })
	if slices.Contains(parts, "..") || strings.ContainsFunc(s, func(r rune) bool { return r < ' ' }) {
		return "", notA(s, "a prefix", `write names separated by slashes, none of them ".."`)
	}
	return strings.Join(append(parts, ""), "/"), nil
}
