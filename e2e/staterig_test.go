package e2e

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"dormouse/internal/api"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pools"
	"dormouse/internal/testenv/s3server"
)

const (
	mib = 1 << 20
	// noWarm spares a test the warm containers, and the data directory the launcher.
	noWarm = "pool: {warm: created, min_size: 0}\n"
)

// syncTo is a workload's sync, with more of its keys.
func syncTo(s3 *s3server.Server, more string) string {
	return fmt.Sprintf("sync: {sink: %s, %s}\n", pools.S3(s3.Settings()), more)
}

// onS3 prepares a server whose tenants are processes, with a bucket as their sink.
func onS3(t *testing.T, s3 *s3server.Server) *tenantServer {
	t.Helper()
	return newTenantServer(t, asProcess(t)+byHost+noWarm+syncTo(s3, ""))
}

// onVolume prepares a server whose data directory is the top of a filesystem.
func onVolume(t *testing.T, volume, workload string) *tenantServer {
	t.Helper()
	l := newTenantServer(t, workload)
	testenv.Check(t, os.Symlink(volume, l.Data()))
	return l
}

// successor starts a new installation, which has only the workload in common with this one.
func (l *tenantServer) successor() *tenantServer {
	l.t.Helper()
	workload, err := os.ReadFile(l.WorkloadFile())
	testenv.Check(l.t, err)
	next := newTenantServer(l.t, string(workload))
	next.Serve()
	return next
}

// inSink returns a tenant's files as the sink alone has them.
func (l *tenantServer) inSink(tenant string) tree {
	l.t.Helper()
	witness := l.successor()
	defer func() { want(l.t, witness.Stop(syscall.SIGTERM), nil) }()
	return witness.export(tenant)
}

func (l *tenantServer) export(tenant string, flags ...string) tree {
	l.t.Helper()
	dir := l.t.TempDir()
	l.Do(append([]string{"tenant", "export", tenant, dir}, flags...)...)
	return readTree(l.t, dir)
}

func (l *tenantServer) status(tenant string) api.Tenant {
	l.t.Helper()
	return pools.Call[api.Tenant](l.Server, http.MethodGet, "/tenants/"+tenant+"/status")
}

func (l *tenantServer) snapshots(tenant string) []api.Snapshot {
	l.t.Helper()
	return pools.Call[api.History](l.Server, http.MethodGet, "/tenants/"+tenant+"/snapshots").Snapshots
}

func (l *tenantServer) cache() api.CacheStatus {
	l.t.Helper()
	return pools.Call[api.CacheStatus](l.Server, http.MethodGet, "/cache")
}

func (l *tenantServer) localCopy(tenant string) string {
	return l.Data("tenants", "notes", tenant, "state")
}

// setCapacity changes the server file, and waits until the server has read it.
func (l *tenantServer) setCapacity(capacity string) {
	l.t.Helper()
	reloads := func() int { return len(regexp.MustCompile("settings reloaded").FindAllString(l.Output(), -1)) }
	before := reloads()
	l.SetSettings("cache: {capacity: {" + capacity + "}}")
	testenv.Eventually(l.t, "the capacity is "+capacity, func() bool { return reloads() > before })
}

// evict has every local copy evicted that can be, which has to include the tenant's.
func (l *tenantServer) evict(tenant string) {
	l.t.Helper()
	l.setCapacity("maxBytes: 1, minStateAge: 0s")
	l.awaitEviction(tenant)
}

func (l *tenantServer) awaitEviction(tenant string) {
	l.t.Helper()
	testenv.Eventually(l.t, tenant+" is evicted", func() bool {
		l.Do("cache", "evict")
		return !exists(l.localCopy(tenant))
	})
}

// refused posts to a tenant's route, such as acme/claim, and returns the error that it has to answer.
func (l *tenantServer) refused(route string, status int, code string) (failure api.Error) {
	l.t.Helper()
	answer := l.API(http.MethodPost, "/api/v1/tenants/"+route, "")
	if json.Unmarshal([]byte(answer.Body), &failure) != nil || answer.Status != status || failure.Code != code {
		l.t.Fatalf("%s: got %+v; want %d with the code %s", route, answer, status, code)
	}
	return failure
}

// fails runs a command that has to fail, and to say these things.
func (l *tenantServer) fails(args []string, parts ...string) {
	l.t.Helper()
	out, succeeded := l.Try(args...)
	if succeeded {
		l.t.Errorf("%q has succeeded: %s", args, out)
	}
	contains(l.t, out, parts...)
}

func fromBucket(t *testing.T, s3 *s3server.Server, path string) string {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, s3.URL+"/"+s3.Bucket+path, nil)
	testenv.Check(t, err)
	answer := testenv.Send(req)
	want(t, answer.Status, http.StatusOK)
	return answer.Body
}

// keysIn lists the first page of a bucket's keys.
func keysIn(t *testing.T, s3 *s3server.Server, prefix string) (keys []string) {
	t.Helper()
	for _, match := range regexp.MustCompile(`<Key>(.*?)</Key>`).FindAllStringSubmatch(fromBucket(t, s3, "?prefix="+prefix), -1) {
		keys = append(keys, match[1])
	}
	return keys
}

// tree describes each path below a directory by all that a snapshot keeps of it.
type tree map[string]string

func readTree(t *testing.T, dir string) tree {
	t.Helper()
	found := tree{}
	testenv.Check(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err != nil || path == dir {
			return err
		}
		owner := info.Sys().(*syscall.Stat_t)
		about := fmt.Sprintf("%s %d:%d ", info.Mode(), owner.Uid, owner.Gid)
		if info.Mode().IsRegular() {
			var content []byte
			content, err = os.ReadFile(path)
			about += fmt.Sprintf("%d %x", info.ModTime().UnixNano(), sha256.Sum256(content))
		} else if target, err := os.Readlink(path); err == nil {
			about += target
		}
		found[path[len(dir)+1:]] = about
		return err
	}))
	for pathAndName, value := range testenv.Xattrs(t, dir) {
		if !strings.HasPrefix(pathAndName, ". ") {
			found[pathAndName] = fmt.Sprintf("%x", value)
		}
	}
	return found
}

func wantTree(t *testing.T, got, want tree) {
	t.Helper()
	for _, path := range slices.Concat(slices.Sorted(maps.Keys(want)), slices.Sorted(maps.Keys(got))) {
		if got[path] != want[path] {
			t.Fatalf("of %d paths, with %d wanted, %q is %q; want %q", len(got), len(want), path, got[path], want[path])
		}
	}
}

// writeNoise writes a file that does not compress, and returns the tree of its directory.
func writeNoise(t *testing.T, dir, name string, size int) tree {
	t.Helper()
	noise := make([]byte, size)
	rand.Read(noise)
	testenv.Check(t, os.WriteFile(filepath.Join(dir, name), noise, 0o644))
	return readTree(t, dir)
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func entriesIn(t *testing.T, dir string) int {
	t.Helper()
	entries, err := os.ReadDir(dir)
	testenv.Check(t, err)
	return len(entries)
}
