package config

import (
	"strings"
	"testing"
	"time"
)

func TestSyncIsRead(t *testing.T) {
	w := workloadWith(t, `
sync:
  sink: {type: s3, bucket: b, region: eu-north-1, prefix: "users/${tenantId}"}
  mappings:
    - path: /var/notes
    - {path: /var/notes/pages/, pattern: "*.md", direction: upload, mode: copy}
    - {path: inbox, sink_path: /from/outside, direction: download, exclude: [tmp/, /a, ./b/**]}
    - {path: ., sink_path: ""}
  policy: {interval: 90000, verify_interval: 7d, on_claim: false, on_release: false, manual: false}
  retention: {keep_last: 3, keep_daily: 2}
volumes: {state: {target: /var/notes}}
`)
	same(t, w.Sync, Sync{
		Sink:     Sink{Type: S3Sink, Bucket: "b", Region: "eu-north-1", Prefix: "users/${tenantId}/"},
		Interval: 90 * time.Second, VerifyInterval: 7 * 24 * time.Hour, Retention: Retention{Last: 3, Daily: 2},
		Mappings: []Mapping{
			{Path: ".", SinkPath: "notes/", Direction: Bidirectional},
			{Path: "pages", SinkPath: "pages/", Include: []string{"**/*.md"}, Direction: Upload, Copy: true},
			{Path: "inbox", SinkPath: "from/outside/", Exclude: []string{"**/tmp", "a", "b/**"}, Direction: Download},
			{Path: ".", Direction: Bidirectional},
		},
	})
}

func TestSyncHasDefaults(t *testing.T) {
	same(t, workloadWith(t, "sync:").Sync, Sync{
		Sink: Sink{Prefix: "tenants/${tenantId}/"}, Interval: 5 * time.Minute, VerifyInterval: 30 * 24 * time.Hour,
		OnClaim: true, OnRelease: true, Manual: true, Retention: Retention{Last: 20, Daily: 7},
	})
	same(t, workloadWith(t, "sync: {policy: {interval: 0}}").Sync.Interval, 0)
	same(t, workloadWith(t, "sync: {retention: 5}").Sync.Retention, Retention{Last: 5})
	same(t, workloadWith(t, "sync: {retention: {keep: 5}}").Sync.Retention, Retention{Last: 5, Daily: 7})
}

func TestEachTenantHasAPrefixOfItsOwn(t *testing.T) {
	for prefix, want := range map[string]string{
		"": "${tenantId}/", "notes": "notes/${tenantId}/", "t-${tenantId}/files": "t-${tenantId}/files/",
	} {
		same(t, workloadWith(t, "sync: {sink: {bucket: b, prefix: '"+prefix+"'}}").Sync.Sink.Prefix, want)
	}
}

func TestMappingsChooseFiles(t *testing.T) {
	// A name that ends with a slash is a directory's.
	for _, tc := range []struct{ mapping, has, lacks string }{
		{"path: /state", "./ a .b a/ a/b", ""},
		{"path: a/b", "./ a/ a/b/ a/b a/b/c/d", "a a/c a/c/ a/bc a/bc/ b ab/"},
		{"pattern: '*.json'", "a.json a/b.json a/ a.json/b", "a a/b a.jsonl"},
		{"pattern: '/*.json'", "a.json", "a/b.json"},
		{"pattern: '**/*.{md,txt}'", "a.md a/b/c.txt", "a.json"},
		{"exclude: [cache, '*.tmp']", "a cached a/", "cache cache/ cache/a a/cache/b a/b.tmp"},
		{"path: a, exclude: 'logs/**'", "a/b a/b/logs/c", "a/logs/c a/logs/c/"},
		{"include: docs, exclude: '*.bak'", "docs/a a/docs/b/c", "a docs/a.bak"},
		{"path: a/app.db, pattern: '*.db'", "a/app.db", "a/other.db"},
	} {
		t.Run(tc.mapping, func(t *testing.T) {
			m := workloadWith(t, "sync: {mappings: [{"+tc.mapping+"}]}").Sync.Mappings[0]
			for want, names := range map[bool]string{true: tc.has, false: tc.lacks} {
				for name := range strings.FieldsSeq(names) {
					if m.Matches(strings.CutSuffix(name, "/")) != want {
						t.Errorf("%s: want %t", name, want)
					}
				}
			}
		})
	}
}

func TestSyncFaultsNameTheLineAndTheFix(t *testing.T) {
	for text, want := range map[string]string{
		"mappings:\n    - path: /etc":                          "w.yaml:4: sync.mappings: /etc is outside the state volume, /state",
		"mappings: [{path: /statement}]":                       "outside the state volume",
		"mappings: [{path: ../etc}]":                           "outside the state volume",
		"mappings: /state":                                     "takes a list",
		"mappings: [{sink_path: ../other}]":                    "is not a prefix",
		"mappings: [{pattern: '[a'}]":                          "is not a pattern",
		"mappings: [{exclude: ['!keep']}]":                     "is not a pattern",
		"mappings: [{exclude: {a: b}}]":                        "is not a pattern",
		"mappings: [{pattern: a, include: b}]":                 "already set",
		"mappings: [{direction: both}]":                        "upload, download, bidirectional",
		"mappings: [{mode: move}]":                             "sync, copy",
		"sink: {bucket: b, prefix: '${tenant}'}":               "w.yaml:3: sync.sink: the prefix may hold ${tenantId} once",
		"sink: {bucket: b, prefix: '${tenantId}/${tenantId}'}": "once, and no other variable",
		"policy: {interval: -1m}":                              "is not a duration",
		"policy: {interval: 1m, interval_ms: 5}":               "already set",
		"retention: 0":                                         "from 1 to 1000",
		"retention: {keep_daily: 1001}":                        "from 0 to 1000",
	} {
		t.Run(text, func(t *testing.T) {
			w, faults := loadWorkload(t, "image: app\nsync:\n  "+text)
			same(t, w, nil)
			mentions(t, faults, want)
		})
	}
}
