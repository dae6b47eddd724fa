package state

import (
	"os"
	"strings"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/store"
)

// load sets the workloads, each with the installation's settings.
func (s *installation) load(pools ...string) {
	var workloads []*config.Workload
	for _, id := range pools {
		workloads = append(workloads, &config.Workload{ID: id, Sync: s.settings})
	}
	s.SetWorkloads(workloads)
}

// restartWith is restart with other workloads than the installation's own.
func (s *installation) restartWith(pools ...string) {
	s.Close()
	var err error
	s.Manager, err = Start(s.t.Context(), s.options)
	s.ok(err)
	s.load(pools...)
}

// prepareInMemos begins a claim in another pool than the installation's own.
func (s *installation) prepareInMemos(tenant string) error {
	prepared, err := s.Prepare(s.ctx(), store.Key{Pool: "memos", Tenant: tenant})
	if err == nil {
		prepared.Close()
	}
	return err
}

func TestTenantOfARetiredPoolStartsEmptyOnlyInAnUnrelatedOne(t *testing.T) {
	for name, tc := range map[string]struct {
		// together is how long both pools had a workload.
		together time.Duration
		want     error
	}{
		"renamed":               {0, ErrOtherPool},
		"copied, then removed":  {time.Minute, ErrOtherPool},
		"side by side for days": {2 * renameWindow, nil},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(s *installation) {
				s.claimAndRelease("ann", "a=1")
				advance(time.Second)
				if tc.together > 0 {
					s.load(pool, "memos")
					advance(tc.together)
				}
				s.load("memos")
				s.wantError(s.prepareInMemos("ann"), tc.want)
				s.ok(s.prepareInMemos("bob"))
				s.ok(s.StartEmpty(s.ctx(), store.Key{Pool: "memos", Tenant: "ann"}))
				s.ok(s.prepareInMemos("ann"))
				same(s.t, s.export(""), "a=1")
			})
		})
	}
}

func TestRetiredPoolIsExportedAfterARestart(t *testing.T) {
	withKeys := func(c *config.Sync) {
		c.Sink.Type, c.Sink.Bucket, c.Sink.AccessKeyID, c.Sink.SecretAccessKey = config.S3Sink, "notes", "the-key", "the-secret"
	}
	t.Run("by the keys of the renamed workload", func(t *testing.T) {
		bubble(t, func(s *installation) {
			s.change(withKeys)
			s.claimAndRelease("ann", "a=1")
			s.evictAll()
			s.restartWith("memos")
			same(s.t, []any{s.export(""), s.storages.get(pool).Sink}, []any{"a=1", s.settings.Sink})
			record, err := os.ReadFile(s.Local.poolFile(pool))
			same(s.t, []any{err, strings.Contains(string(record), "the-")}, []any{nil, false})
		})
	})
	t.Run("from the local copy, without keys", func(t *testing.T) {
		bubble(t, func(s *installation) {
			s.change(withKeys)
			s.claimAndRelease("ann", "a=1")
			s.restartWith()
			s.evictAll()
			same(s.t, s.export(""), "a=1")
			wantFiles(s.t, s.Local.scratchDir(), "")
		})
	})
	t.Run("though it is older than the pools' records", func(t *testing.T) {
		bubble(t, func(s *installation) {
			s.claimAndRelease("ann", "a=1")
			s.evictAll()
			s.ok(os.RemoveAll(s.Local.poolsDir()))
			s.restartWith("memos")
			s.wantError(s.prepareInMemos("ann"), ErrOtherPool)
			same(s.t, s.export(""), "a=1")
		})
	})
}

func TestTenantWhoseOnlyCopyHasVanishedDoesNotStartEmpty(t *testing.T) {
	bubble(t, func(s *installation) {
		s.ok(os.RemoveAll(s.claim("ann", "a=1")))
		s.release("ann")
		advance(maxRetry)
		s.wantError(s.tryClaim("ann"), ErrSnapshotsLost)
		s.ok(s.StartEmpty(s.ctx(), key("ann")))
		s.claimAndRelease("ann", "b=2")
		same(s.t, []any{s.filesInSink("ann"), s.status("ann").Damage.IsZero()}, []any{"b=2", true})
	})
}

func TestOnlyMappingsThatMissEveryFileAreRefused(t *testing.T) {
	for name, tc := range map[string]struct {
		mapping config.Mapping
		files   []string
		want    error
	}{
		"a wrong path":             {config.Mapping{Path: "dta"}, []string{"data/a=1"}, ErrNothingMapped},
		"a wrong pattern":          {config.Mapping{Path: ".", Include: []string{"**/*.db"}}, []string{"data/a.sqlite=1"}, ErrNothingMapped},
		"one file that fits":       {config.Mapping{Path: "data"}, []string{"cache/a=1", "data/b=2"}, nil},
		"a name that is not UTF-8": {config.Mapping{Path: "data"}, []string{"cache/a=1", "data/\xff/b=2"}, nil},
		"only excluded files":      {config.Mapping{Path: "data", Exclude: []string{"**/*.tmp"}}, []string{"data/a.tmp=1"}, nil},
		"no files yet":             {config.Mapping{Path: "data"}, nil, nil},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(s *installation) {
				tc.mapping.Direction = config.Bidirectional
				s.change(func(c *config.Sync) { c.Mappings = []config.Mapping{tc.mapping} })
				s.claim("ann", tc.files...)
				s.wantError(s.trySync("ann"), tc.want)
			})
		})
	}
}

func TestMappingThatMatchesNothingBesideOneThatDoesIsWarnedOf(t *testing.T) {
	bubble(t, func(s *installation) {
		s.change(func(c *config.Sync) {
			c.Mappings = []config.Mapping{{Path: "data", Direction: config.Upload}, {Path: "uploads", Direction: config.Upload}}
		})
		s.claimAndRelease("ann", "data/a=1")
		same(s.t, len(s.Faults()), 0)
		s.claimAndRelease("ann", "upload/b=2")
		same(s.t, s.Faults()[0].Problem, `the mapping of "uploads" has matched no file so far, and no mapping has "upload/b"`)
		s.claimAndRelease("bob", "uploads/c=3")
		same(s.t, len(s.Faults()), 0)
	})
}

func TestRetiredPoolWhoseTenantsAreOnlyInTheSinkIsReportedAndExported(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claimAndRelease("ann", "a=1")
		successor := startInstallation(s.t, s.bucket)
		advance(instant)
		successor.restartWith("memos")
		advance(instant)
		same(s.t, []any{len(successor.Faults()), successor.export("")}, []any{1, "a=1"})
	})
}
