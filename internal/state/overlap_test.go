package state

import (
	"os"
	"strings"
	"testing"

	"dormouse/config"
)

func workloadWith(id string, sink config.Sink) *config.Workload {
	w := &config.Workload{ID: id, Sync: config.DefaultSync()}
	w.Sync.Sink = sink
	w.Sync.Sink.Prefix = strings.ReplaceAll(sink.Prefix, "*", config.TenantVariable)
	return w
}

func TestTenantGetsNoPlainFileOfAPoolThatIsNestedInItsPrefix(t *testing.T) {
	bubble(t, func(s *installation) {
		s.SetWorkloads([]*config.Workload{
			{ID: pool, Sync: s.settings},
			{ID: "twin", Sync: s.settings},
			workloadWith("wiki", config.Sink{Prefix: "tenants/wiki/*/"}),
			workloadWith("shop", config.Sink{Prefix: "tenants/shop-*/"}),
		})
		s.putPlainFiles("wiki", "own=1", "bob/secret=2")
		s.putPlainFiles("shop-bob", "secret=3")
		s.putPlainFiles("ann", "dir/own=4")
		wantFiles(s.t, s.claim("wiki"), "own=1")
		wantFiles(s.t, s.claim("shop-bob"), "")
		wantFiles(s.t, s.claim("ann"), "dir/own=4")
	})
}

func TestNestedPrefixesAreFoundHoweverTheyAreSpelt(t *testing.T) {
	t.Parallel()
	top := t.TempDir()
	check(t, os.Mkdir(top+"/nas", 0o700), os.Symlink("nas", top+"/link"), os.Symlink("nas/t/unmade", top+"/dangling"))
	dir := func(path, prefix string) config.Sink {
		return config.Sink{Type: config.DirSink, Path: top + path, Prefix: prefix}
	}
	s3 := func(endpoint, bucket, prefix string) config.Sink {
		return config.Sink{Type: config.S3Sink, Endpoint: endpoint, Bucket: bucket, Prefix: prefix}
	}
	local, standard := Local{top + "/data"}, config.Sink{Prefix: "tenants/*/"}
	for name, tc := range map[string]struct {
		a, b config.Sink
		want int
	}{
		"one default":         {standard, standard, 0},
		"one prefix two ways": {dir("/nas", "t/*/"), dir("/link/t", "*/"), 0},
		"side by side":        {dir("/nas", "a/*/"), dir("/nas", "b/*/"), 0},
		"alike in name":       {dir("/nas", "*/"), dir("/nas2", "*/"), 0},
		"apart by suffix":     {dir("/nas", "*/a/"), dir("/nas", "*/b/"), 0},
		"other buckets":       {s3("", "a", "*/"), s3("", "b", "t/*/"), 0},
		"other stores":        {s3("http://a.test", "b", "*/"), s3("http://b.test", "b", "t/*/"), 0},
		"nested prefix":       {dir("/nas", "t/*/"), dir("/nas", "t/b/*/"), 1},
		"nested name":         {dir("/nas", "app-*/"), dir("/nas", "app-eu-*/"), 1},
		"crossed":             {dir("/nas", "a-*/"), dir("/nas", "*-b/"), 2},
		"nested path":         {dir("/nas", "t/*/"), dir("/nas/t/b", "t/*/"), 1},
		"a symlink":           {dir("/nas", "t/*/"), dir("/link/t/b", "*/"), 1},
		"a dangling one":      {dir("/nas", "t/*/"), dir("/dangling", "*/"), 1},
		"in the default sink": {standard, dir("/data/sink/tenants/b", "*/"), 1},
		"loopback two ways":   {s3("http://localhost:9000", "b", "*/"), s3("http://127.0.0.1:9000", "b", "t/*/"), 1},
		"Amazon two ways":     {s3("", "b", "*/"), s3("https://S3.eu-west-1.amazonaws.com", "b", "t/*/"), 1},
		"with its usual port": {s3("https://s3.test", "b", "*/"), s3("https://s3.test:443", "b", "t/*/"), 1},
	} {
		for _, pair := range [][2]config.Sink{{tc.a, tc.b}, {tc.b, tc.a}} {
			faults := local.Overlaps(t.Context(), []*config.Workload{workloadWith("a", pair[0]), workloadWith("b", pair[1])}, config.Sink{})
			if len(faults) != tc.want || faults.HasErrors() {
				t.Errorf("%s: got %v, want %d warnings", name, faults, tc.want)
			}
		}
	}
	pools := []*config.Workload{workloadWith("a", dir("/nas", "t/*/"))}
	same(t, len(local.Overlaps(t.Context(), pools, dir("/link", "backups/"))), 0)
	same(t, len(local.Overlaps(t.Context(), pools, dir("/link", "t/backups/"))), 1)
}
