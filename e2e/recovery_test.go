package e2e

import (
	"encoding/json"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"dormouse/internal/api"
	"dormouse/internal/state/cache"
	"dormouse/internal/testenv"
	"dormouse/provider"
)

var (
	kills    = flag.Int("kills", 12, "how often the crash test kills the server")
	killSeed = flag.Uint64("kill-seed", 1, "the seed of the moments at which it does")
)

// ledger is what the tenants of the crash test have been told.
type ledger struct {
	mu     sync.Mutex
	files  map[string][]string // written, by tenant
	served map[string]string   // tenant, by container
	claims int
}

func TestKillDuringClaimsAndReleasesLosesNothing(t *testing.T) {
	t.Parallel()
	l := newTenantServer(t, onDocker(t)+byHost+"pool: {min_size: 2, max_size: 5, affinity_ttl: 300ms}\nsleep: {stop_method: pause}")
	tenants := []string{"acme", "globex", "initech"}
	book := &ledger{files: map[string][]string{}, served: map[string]string{}}
	moments := rand.New(rand.NewPCG(*killSeed, 0))
	for round := range *kills {
		l.Serve()
		var dead atomic.Bool
		var clients sync.WaitGroup
		progress := make(chan struct{}, 1)
		for i, tenant := range tenants {
			pauses := rand.New(rand.NewPCG(*killSeed, uint64(round*len(tenants)+i)))
			clients.Go(func() {
				for step := 0; !dead.Load(); step++ {
					l.cycle(book, tenant, fmt.Sprint(tenant, "-", round, "-", step), progress)
					time.Sleep(time.Duration(pauses.IntN(600)) * time.Millisecond) // about half outlast the reservation
				}
			})
		}
		// Counted from a claim, so that however slow the machine, there is work to interrupt.
		testenv.Eventually(t, "a claim has been made", func() bool { return len(progress) > 0 })
		time.Sleep(time.Duration(moments.IntN(1500)) * time.Millisecond)
		_ = l.Stop(syscall.SIGKILL)
		dead.Store(true)
		clients.Wait()
		l.checkOneContainerEach()
	}

	l.Serve("--drain-on-exit")
	files := 0
	for _, tenant := range tenants {
		book.note(t, tenant, l.tenant("claim", tenant).ContainerID)
		var listing api.Listing
		testenv.Check(t, json.Unmarshal([]byte(l.Do("tenant", "ls", tenant, "--json")), &listing))
		for _, entry := range listing.Entries {
			want(t, strings.HasPrefix(entry.Name, tenant+"-"), true)
		}
		for _, name := range book.files[tenant] {
			want(t, l.read(tenant, name), ok(name))
			files++
		}
	}
	l.AwaitWarm(2)
	testenv.Eventually(t, "nothing has leaked", func() bool { return len(l.containers()) == len(tenants)+2 })
	want(t, l.Stop(syscall.SIGTERM), nil)
	want(t, len(l.containers()), 0)
	for network := range strings.FieldsSeq(l.docker.Do(t, "network", "ls", "--quiet", "--filter", "label="+provider.InstallationLabel+"="+l.Installation())) {
		// None may be left, but for an empty one whose endpoints Docker has miscounted, which nobody can remove.
		want(t, l.docker.Do(t, "network", "inspect", "--format", "{{len .Containers}}", network), "0")
		refusal, _ := exec.Command("docker", "network", "rm", network).CombinedOutput()
		contains(t, string(refusal), "has active endpoints")
	}
	left, err := os.ReadDir(filepath.Join(l.Dir, "data", "containers"))
	testenv.Check(t, err)
	want(t, len(left), 0)
	t.Logf("%d kills, %d claims in %d containers, %d files", *kills, book.claims, len(book.served), files)
	want(t, files > 0, true)
}

// cycle claims, writes a file and releases. Any of it may fail, since the server may be killed.
func (l *tenantServer) cycle(book *ledger, tenant, file string, progress chan<- struct{}) {
	var claim api.Tenant
	if json.Unmarshal([]byte(l.API(http.MethodPost, "/api/v1/tenants/"+tenant+"/claim", "").Body), &claim) != nil || claim.ContainerID == "" {
		return
	}
	book.note(l.t, tenant, claim.ContainerID)
	select {
	case progress <- struct{}{}:
	default:
	}
	if l.put(tenant, file, file) == ok("") {
		book.mu.Lock()
		book.files[tenant] = append(book.files[tenant], file)
		book.mu.Unlock()
	}
	l.API(http.MethodPost, "/api/v1/tenants/"+tenant+"/release", "")
}

func (b *ledger) note(t *testing.T, tenant, container string) {
	t.Helper()
	b.mu.Lock()
	defer b.mu.Unlock()
	if other, ok := b.served[container]; ok && other != tenant {
		t.Errorf("%s has served %s and %s", container, other, tenant)
	}
	b.served[container] = tenant
	b.claims++
}

// checkOneContainerEach looks at the disk as the crash left it: no tenant's files are in two containers.
func (l *tenantServer) checkOneContainerEach() {
	l.t.Helper()
	files, err := filepath.Glob(filepath.Join(l.Dir, "data", "containers", "*", "volumes", "state", "*"))
	testenv.Check(l.t, err)
	dirOf := map[string]string{}
	for _, file := range files {
		tenant, _, _ := strings.Cut(filepath.Base(file), "-")
		if dir, ok := dirOf[tenant]; ok && dir != filepath.Dir(file) {
			l.t.Errorf("%s has files in %s and in %s", tenant, dir, filepath.Dir(file))
		}
		dirOf[tenant] = filepath.Dir(file)
	}
}

func TestTenantsOutlastTheirDatabase(t *testing.T) {
	for name, damage := range map[string]func(path string) error{
		"lost":    os.Remove,
		"corrupt": func(path string) error { return os.WriteFile(path, []byte(strings.Repeat("garbage ", 1000)), 0o600) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := newTenantServer(t, onDocker(t)+byHost)
			l.Serve()
			l.AwaitWarm(1)
			l.Do("backup") // in which the container that acme is about to get is still warm
			used := l.tenant("claim", "acme").ContainerID
			want(t, l.put("acme", "note", "kept"), ok(""))
			want(t, l.Stop(syscall.SIGTERM), nil)
			testenv.Check(t, damage(filepath.Join(l.Dir, "data", "dormouse.db")))

			l.Serve()
			want(t, l.tenant("claim", "globex").ContainerID != used, true)
			want(t, l.read("acme", "note"), ok("kept"))
			l.AwaitMetric(`recovery_repairs_total{kind="tenant_rebuilt"} 1`)
			aside, _ := filepath.Glob(filepath.Join(l.Dir, "data", "dormouse.db.corrupt-*Z"))
			want(t, len(aside) == 1 && strings.Contains(l.Output(), "WAS CORRUPT"), name == "corrupt")
		})
	}
}

func TestFullDiskFailsAClaimCleanly(t *testing.T) {
	t.Parallel()
	volume := testenv.Tmpfs(t, 4*mib)
	l := onVolume(t, volume, asProcess(t)+byHost+"pool: {warm: created, min_size: 2}")
	l.Serve()
	l.tenant("claim", "acme")
	want(t, l.put("acme", "note", "kept"), ok(""))
	l.AwaitWarm(2)

	testenv.Check(t, fill(volume))
	l.noRoom("globex/claim", cache.FullUnreclaimable, cache.BelowReserve, cache.PrepareStep)
	l.noRoom("acme/release", cache.FullUnreclaimable, cache.BelowReserve, cache.MetadataCommit)
	want(t, l.read("acme", "note"), ok("kept"))
	want(t, l.API(http.MethodGet, "/api/v1/tenants/globex/status", "").Status, http.StatusNotFound)

	unfill(t, volume)
	l.awaitSuccess("globex/claim")
}
