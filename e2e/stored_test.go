package e2e

import (
	"encoding/json"
	"flag"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"dormouse/internal/api"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pg"
	"dormouse/internal/testenv/pools"
)

var storeAs = flag.String("store-as", "", "a `name` under which to add what this version stores to testdata/stored")

// stored is what a version had to say about the data directory beside it.
type stored struct {
	// Snapshots has the files of each, by tenant and id, and Current those that a claim gets.
	Snapshots map[string]map[string]tree
	Current   map[string]tree
	Cache     []cacheEntry
}

type cacheEntry struct {
	Tenant string `json:"tenantId"`
	Pinned bool   `json:"pinned"`
	Uses   int    `json:"useCount"`
}

func (l *tenantServer) cacheEntries() []cacheEntry {
	l.t.Helper()
	var page struct{ Entries []cacheEntry }
	testenv.Check(l.t, json.Unmarshal([]byte(l.API(http.MethodGet, "/api/v1/cache/entries", "").Body), &page))
	return page.Entries
}

func TestWhatEarlierVersionsStoredOpensWhole(t *testing.T) {
	t.Parallel()
	if os.Geteuid() != 0 {
		testenv.Missing(t, "root, to give files their owners")
	}
	if *storeAs != "" {
		storeSample(t, filepath.Join("testdata", "stored", *storeAs))
	}
	archives, err := filepath.Glob("testdata/stored/*.tar.gz")
	if err != nil || len(archives) == 0 {
		t.Fatal("no archive in testdata/stored:", err)
	}
	for _, archive := range archives {
		var then stored
		text, err := os.ReadFile(strings.TrimSuffix(archive, "tar.gz") + "json")
		testenv.Check(t, err)
		testenv.Check(t, json.Unmarshal(text, &then))
		unpack := func(t *testing.T, members ...string) *tenantServer {
			t.Helper()
			l := newTenantServer(t, asProcess(t)+noWarm)
			testenv.Run(t, "tar", append([]string{"--extract", "--numeric-owner", "--xattrs", "--xattrs-include=*", "--file", archive, "--directory", l.Dir}, members...)...)
			return l
		}
		t.Run(filepath.Base(archive)+"/whole", func(t *testing.T) {
			l := unpack(t)
			l.Serve()
			want(t, fmt.Sprint(l.cacheEntries()), fmt.Sprint(then.Cache))
			then.check(l)
		})
		t.Run(filepath.Base(archive)+"/moved to PostgreSQL", func(t *testing.T) {
			l, database := unpack(t), pg.Database(t)
			l.Do("database", "move", database)
			l.Serve("--database", database)
			want(t, fmt.Sprint(l.cacheEntries()), fmt.Sprint(then.Cache))
			then.check(l)
		})
		t.Run(filepath.Base(archive)+"/the sink alone", func(t *testing.T) {
			l := unpack(t, "data/sink")
			l.Serve()
			then.check(l)
		})
	}
}

func (then stored) check(l *tenantServer) {
	l.t.Helper()
	for tenant, snapshots := range then.Snapshots {
		want(l.t, len(l.snapshots(tenant)), len(snapshots))
		for id, files := range snapshots {
			wantTree(l.t, l.export(tenant, "--snapshot", id), files)
		}
		wantTree(l.t, readTree(l.t, l.Claim(tenant)), then.Current[tenant])
		l.Release(tenant)
		want(l.t, len(l.snapshots(tenant)), len(snapshots)) // nothing has changed
	}
	if log := l.Output(); strings.Contains(log, "level=ERROR") || strings.Contains(log, "corrupt") || strings.Contains(log, "repair") {
		l.t.Error("the server has found fault with the data")
	}
}

// storeSample leaves one tenant pinned in the cache, and one evicted from it.
func storeSample(t *testing.T, name string) {
	t.Helper()
	if exists(name + ".tar.gz") {
		t.Fatalf("%s.tar.gz exists, and must never change; choose another name", name)
	}
	l := newTenantServer(t, asProcess(t)+noWarm)
	l.Serve()
	now := stored{Snapshots: map[string]map[string]tree{}, Current: map[string]tree{}}
	for _, tenant := range []string{"pinned", "evicted"} {
		dir := l.Claim(tenant)
		now.Snapshots[tenant] = map[string]tree{}
		for step, change := range []string{
			`mkdir -p empty a/b && seq 30000 >a/b/numbers && echo secret >private && chmod 600 private && chown 1234:5678 private`,
			`echo more >>a/b/numbers && ln -s a/b/numbers link && truncate -s 2M sparse && echo true >"run é" && chmod 750 "run é" && setfacl -m u:77:r private`,
		} {
			testenv.Run(t, "sh", "-c", `cd "$0" && `+change, dir)
			testenv.SetXattr(t, filepath.Join(dir, "a"), "user.step", fmt.Sprint(step))
			l.Do("tenant", "sync", tenant, "--name", fmt.Sprint("step-", step))
			now.Current[tenant] = readTree(t, dir)
			for _, s := range l.snapshots(tenant) {
				if s.Current {
					now.Snapshots[tenant][string(s.ID)] = now.Current[tenant]
				}
			}
		}
		l.Release(tenant)
	}
	l.Do("cache", "pin", "pinned")
	l.evict("evicted")
	now.Cache = l.cacheEntries()
	want(t, len(now.Cache), 2)
	pools.Call[api.Backup](l.Server, http.MethodPost, "/backup")
	want(t, l.Stop(syscall.SIGTERM), nil)

	text, err := json.MarshalIndent(now, "", "\t")
	testenv.Check(t, err)
	testenv.Check(t, os.MkdirAll(filepath.Dir(name), 0o755))
	testenv.Check(t, os.WriteFile(name+".json", append(text, '\n'), 0o644))
	testenv.Run(t, "tar", "--create", "--gzip", "--format=posix", "--sparse", "--numeric-owner", "--xattrs", "--file", name+".tar.gz", "--directory", l.Dir,
		"--exclude=admin.token", "--exclude=processes", "--exclude=last-good-workloads", "data")
}
