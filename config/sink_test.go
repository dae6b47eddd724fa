package config

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"testing"
)

func TestSinksAreRead(t *testing.T) {
	t.Setenv("SINK_KEY", "hunter2\n")
	for text, want := range map[string]Sink{
		"path: /srv":                           {Type: DirSink, Path: "/srv", Prefix: "backups/"},
		"type: dir, path: /srv, prefix: ''":    {Type: DirSink, Path: "/srv"},
		"bucket: b, prefix: /a//./b":           {Type: S3Sink, Bucket: "b", Prefix: "a/b/"},
		"type: s3, bucket: b, region: r":       {Type: S3Sink, Bucket: "b", Region: "r", Prefix: "backups/"},
		"bucket: b, force_path_style: true":    {Type: S3Sink, Bucket: "b", PathStyle: true, Prefix: "backups/"},
		"bucket: b, endpoint: 'http://s3:90/'": {Type: S3Sink, Bucket: "b", Endpoint: "http://s3:90", PathStyle: true, Prefix: "backups/"},
		"bucket: b, endpoint: 'https://s3', path_style: no": {
			Type: S3Sink, Bucket: "b", Endpoint: "https://s3", Prefix: "backups/",
		},
		"bucket: b, access_key_id: id, secret_access_key: '${SINK_KEY}'": {
			Type: S3Sink, Bucket: "b", AccessKeyID: "id", SecretAccessKey: "hunter2", Prefix: "backups/",
		},
	} {
		t.Run(text, func(t *testing.T) {
			s, faults := load(t, "backup_sink: {"+text+"}")
			same(t, faults, nil)
			same(t, s.BackupSink, want)
		})
	}
}

func TestASinksDirectoryIsFoundBesideTheFile(t *testing.T) {
	w := workloadWith(t, "sync: {sink: {path: snapshots}}")
	same(t, w.Sync.Sink.Path, filepath.Join(filepath.Dir(w.File), "snapshots"))
}

func TestRcloneFlagsOnlyWarn(t *testing.T) {
	w, faults := loadWorkload(t, "image: app\nsync: {sink: {bucket: b, rclone_flags: [--fast-list]}}")
	mentions(t, faults, `does not offer "rclone_flags"`)
	same(t, w.Sync.Sink.Bucket, "b")
}

func TestSinkFaultsNameTheFixAndNoSecret(t *testing.T) {
	t.Setenv("SINK_KEY", "")
	const keyed = "bucket: b, access_key_id: id, secret_access_key: "
	for text, want := range map[string]string{
		"":                                 "d.yaml:1: backup_sink: the sink has no place",
		"type: gcs":                        "write one of dir, s3",
		"type: s3":                         "has no bucket",
		"type: dir, path: /srv, bucket: b": "write type: s3",
		"bucket: b, path: /srv":            "write it as prefix",
		"bucket: 's3://b'":                 "is not a bucket's name",
		"bucket: 'b-${tenantId}'":          "is not a bucket's name",
		"bucket: b, prefix: a/../b":        "is not a prefix",
		"bucket: b, path_style: yes, force_path_style: no": "already set",
		"bucket: b, endpoint: 'id:hunter2@s3'":             "begins with https://",
		"bucket: b, endpoint: 'https://id:hunter2@s3'":     "write keys as access_key_id",
		"bucket: b, endpoint: 'https://s3?key=hunter2'":    "no user, query or fragment",
		"bucket: b, endpoint: 'https://s3#hunter2'":        "no user, query or fragment",
		"bucket: b, secret_access_key: hunter2":            "go together",
		"bucket: b, secret_access_key:hunter2":             "there is no setting",
		keyed + "[hunter2]":                                "a single value",
		keyed + "'${SINK_KEY}'":                            "the variable SINK_KEY is not set",
		keyed + "'${SINK_KEY:-hunter2}'":                   "with no default",
	} {
		t.Run(text, func(t *testing.T) {
			_, faults := load(t, "backup_sink: {"+text+"}")
			mentions(t, faults, want)
			if !faults.HasErrors() || len(faults) != 1 || strings.Contains(fmt.Sprint(faults), "hunter2") {
				t.Errorf("faults: %v", faults)
			}
		})
	}
}

func TestASinkIsPrintedWithoutItsKeys(t *testing.T) {
	s := Sink{Type: S3Sink, Bucket: "b", Prefix: "p/", AccessKeyID: "hunter2", SecretAccessKey: "hunter2"}
	same(t, s.String(), "s3://b/p/")
	s.Endpoint = "https://s3"
	same(t, s.String(), "https://s3/b/p/")

	var out strings.Builder
	fmt.Fprintf(&out, "%v %+[1]v %#[1]v %[2]s %[2]q", s, s.SecretAccessKey)
	slog.New(slog.NewJSONHandler(&out, nil)).Info("opened", "sink", s, "key", s.SecretAccessKey)
	if err := json.NewEncoder(&out).Encode(s); err != nil || strings.Contains(out.String(), "hunter2") {
		t.Errorf("printed %s, %v", &out, err)
	}
}

func TestASinkWithoutConditionalWritesIsTheSameSink(t *testing.T) {
	usual := workloadWith(t, "sync: {sink: {bucket: b, conditional_writes: true}}")
	lone := workloadWith(t, "sync: {sink: {bucket: b, conditional_writes: false}}")
	same(t, []bool{usual.Sync.Sink.NoConditionalWrites, lone.Sync.Sink.NoConditionalWrites}, []bool{false, true})
	same(t, []bool{usual.ClusterFaults().HasErrors(), lone.ClusterFaults().HasErrors()}, []bool{false, true})
	same(t, lone.Sync.Sink.String(), usual.Sync.Sink.String())
}
