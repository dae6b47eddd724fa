package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"dormouse/internal/api"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pools"
)

const (
	roomy         = "pool: {warm: created, min_size: 0, max_size: 40}"
	quickFailover = "ownership_time: 8s"
)

func TestRollingRestartFailsNoRequest(t *testing.T) {
	nodes := newCluster(t, 3, "", roomy)
	tenants := claimAcross(nodes, 30)
	traffic := startTraffic(t, nodes, tenants)
	for i, n := range nodes {
		traffic.await(t, 100)
		if i == 1 { // the others keep their tenants while they are away
			contains(t, nodes[0].Do("node", "drain", n.Installation()[:8]), "drained")
			want(t, n.Pool().Claimed, 0)
		}
		want(t, n.Stop(syscall.SIGTERM), nil)
		n.Serve()
	}
	traffic.await(t, 100)
	traffic.stop()

	want(t, strings.Join(traffic.failures, "\n"), "")
	for i, tenant := range tenants {
		wantLines(t, tenant, nodes[0].journal(tenant), traffic.entries(tenant))
		if moved := len(traffic.containers(t, tenant)) > 1; i%len(nodes) == 1 && !moved {
			t.Errorf("%s has stayed on the drained node", tenant)
		}
	}
	contains(t, nodes[0].Do("status"), "NODE", "this one", nodes[2].Installation()[:8])
}

func TestTenantsOutliveTheirNode(t *testing.T) {
	for fault, strike := range map[string]func(*node) (heal func()){
		"killed": func(n *node) func() {
			_ = n.Stop(syscall.SIGKILL)
			return func() { n.Serve() }
		},
		"cut off": func(n *node) func() {
			n.cutOff()
			return n.reconnect
		},
	} {
		t.Run(fault, func(t *testing.T) {
			nodes := newCluster(t, 3, quickFailover, roomy+"\nlimits: {max_lifetime: 1h}")
			victim, witness := nodes[0], nodes[1]
			tenants := claimAcross(nodes, 6)
			quiet := victim.tenant("claim", "quiet")
			traffic := startTraffic(t, nodes, tenants)
			traffic.await(t, 100)
			acknowledged := map[string][]entry{}
			for _, tenant := range tenants {
				acknowledged[tenant] = traffic.entries(tenant)
				witness.Sync(tenant)
			}
			want(t, witness.put("t0", "late", "not in the sink"), ok(""))

			struck, heal := time.Now(), strike(victim)
			testenv.Eventually(t, "its tenants are served elsewhere", func() bool {
				return len(traffic.containers(t, "t0")) > 1 && len(traffic.containers(t, "t3")) > 1
			})
			t.Log("served elsewhere after", time.Since(struck).Round(time.Millisecond))
			want(t, witness.nodeState(victim), api.NodeLost)
			testenv.Eventually(t, "a tenant without requests has moved too", func() bool { return witness.owns("quiet") || nodes[2].owns("quiet") })
			want(t, witness.status("quiet").EndsAt.UnixMilli(), quiet.EndsAt.UnixMilli())
			want(t, witness.read("t0", "late").Status, http.StatusNotFound)

			heal()
			var aside api.Snapshot
			testenv.Eventually(t, "what it had not uploaded is kept aside", func() bool {
				return slices.ContainsFunc(witness.snapshots("t0"), func(s api.Snapshot) bool { aside = s; return s.Aside })
			})
			want(t, witness.export("t0", "--snapshot", string(aside.ID))["late"] != "", true)
			testenv.Eventually(t, "its old containers are gone", func() bool { p := victim.Pool(); return p.Claimed+p.Retiring == 0 })
			traffic.await(t, 50)
			traffic.stop()
			for _, tenant := range tenants {
				traffic.containers(t, tenant)
				wantLines(t, tenant, victim.journal(tenant), acknowledged[tenant])
				victim.Sync(tenant)
			}
			want(t, victim.read("t0", "late").Status, http.StatusNotFound)
		})
	}
}

func TestClusterSitsOutAnOutageOfItsDatabase(t *testing.T) {
	nodes := newCluster(t, 2, quickFailover, roomy)
	a, b := nodes[0], nodes[1]
	container := a.tenant("claim", "acme").ContainerID
	want(t, b.put("acme", "note", "kept"), ok(""))
	a.database.Refuse()
	b.database.Refuse()
	want(t, b.read("acme", "note"), ok("kept")) // no request needs it
	for _, n := range nodes {
		testenv.Eventually(t, "the node has lapsed", func() bool { return n.API(http.MethodGet, "/healthz", "").Status == http.StatusServiceUnavailable })
	}
	want(t, a.read("acme", "note").Status, http.StatusServiceUnavailable)
	want(t, b.read("acme", "note").Status, http.StatusServiceUnavailable)
	a.database.Mend()
	b.database.Mend()
	testenv.Eventually(t, "it serves again", func() bool { return b.read("acme", "note") == ok("kept") })
	want(t, b.tenant("status", "acme").ContainerID, container)
}

func TestLimitsHoldAcrossTheCluster(t *testing.T) {
	nodes := newCluster(t, 3, "", "pool: {warm: created, min_size: 1, max_size: 4}\nlimits: {max_execs: 1}")
	var claims sync.WaitGroup
	answers := make([]int, 9)
	for i := range answers {
		claims.Go(func() {
			answers[i] = nodes[i%3].API(http.MethodPost, fmt.Sprintf("/api/v1/tenants/t%d/claim", i), "").Status
		})
	}
	claims.Wait()
	tenant := fmt.Sprint("t", slices.Index(answers, http.StatusOK))
	slices.Sort(answers)
	want(t, fmt.Sprint(answers), "[200 200 200 200 503 503 503 503 503]")

	gate := filepath.Join(t.TempDir(), "gate")
	exec := func(n *node, script string) testenv.Answer {
		return n.API(http.MethodPost, "/api/v1/tenants/"+tenant+"/exec", fmt.Sprintf(`{"command": ["sh", "-c", %q]}`, script))
	}
	claims.Go(func() { exec(nodes[0], fmt.Sprintf("touch %[1]s; while [ -e %[1]s ]; do sleep 0.05; done", gate)) })
	testenv.Eventually(t, "the first command runs", func() bool { return exists(gate) })
	for _, n := range nodes {
		want(t, exec(n, "true").Status, http.StatusTooManyRequests)
	}
	testenv.Check(t, os.Remove(gate))
	claims.Wait()

	nodes[2].Release(tenant)
	nodes[1].Claim("latecomer")
}

func TestClaimGoesWhereItsStateIsCachedAndADeleteReachesThere(t *testing.T) {
	nodes := newCluster(t, 2, quickFailover, roomy)
	a, b := nodes[0], nodes[1]
	release := func() {
		b.Release("acme")
		testenv.Eventually(t, "it has no owner", func() bool { return b.status("acme").NodeID == "" })
	}
	a.Claim("acme")
	want(t, b.put("acme", "note", "acme's"), ok(""))
	release()
	want(t, b.read("acme", "note"), ok("acme's"))
	want(t, a.owns("acme"), true)
	release()

	a.Do("node", "drain")
	want(t, a.read("acme", "note"), ok("acme's"))
	want(t, b.owns("acme"), true)
	b.fails([]string{"node", "drain"}, "no node takes new claims")
	pools.Call[api.Tenant](a.Server, http.MethodDelete, "/tenants/acme")
	testenv.Eventually(t, "the first node's copy is gone", func() bool { return !exists(a.localCopy("acme")) })
	contains(t, a.Do("node", "resume"), "serving")
	a.Claim("acme")
	want(t, a.read("acme", "note").Status, http.StatusNotFound)
}

func TestSharedServiceHasOneOwnerWhoSeesEveryLease(t *testing.T) {
	docker := testenv.NeedDocker(t)
	nodes := newCluster(t, 2, quickFailover, noWarm)
	owner, other := nodes[0], nodes[1]
	h := &host{Server: owner.Server.Server, t: t, docker: docker}
	name := h.app("wiki", "proxy.idle_timeout=500ms proxy.stop_method=pause")
	for _, n := range nodes {
		n.AwaitState(name, "napping")
	}
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+other.HTTP+"/hang", nil)
	testenv.Check(t, err)
	req.Host = "wiki.example.com"
	stream, err := new(http.Transport).RoundTrip(req)
	testenv.Check(t, err)
	for _, n := range nodes {
		contains(t, n.Do("status", name), "Kept awake by", "/hang")
		n.fails([]string{"sleep", name}, "in use")
	}
	stream.Body.Close()
	h.awaitContainer(name, "paused")

	want(t, owner.Stop(syscall.SIGTERM), nil)
	want(t, other.Get("wiki.example.com"), ok("GET / "))
	h.awaitContainer(name, "paused")
}

func TestAnyNodeReachesAnothersOwnRoute(t *testing.T) {
	nodes := newCluster(t, 2, quickFailover, noWarm)
	a, b := nodes[0], nodes[1]
	file, err := os.ReadFile(filepath.Join(a.Dir, "dormouse.yaml"))
	testenv.Check(t, err)
	writeFile(t, a.Dir, "dormouse.yaml", string(file)+"\nservices:\n"+declare(t, a.Server.Server, "site", "site"))
	testenv.Eventually(t, "the other node serves it", func() bool { return b.Get("site.example.com") == ok("GET / ") })
	want(t, b.Get("nothing.example.com").Status, http.StatusNotFound)
}

func TestDashboardShowsTheNodes(t *testing.T) {
	nodes := newCluster(t, 2, "", roomy)
	nodes[0].Claim("acme")
	nodes[1].Do("node", "drain")
	b := dashboardBrowser(t, nodes[0].Do("dashboard"))
	for _, text := range []string{"Serving", "1 claim", "this one", "Drained", nodes[1].Installation()[:8]} {
		b.hasText("#nodes", text)
	}
	b.saveScreenshots("dashboard-nodes", 1200)
	nodes[0].AwaitMetric("node_tenants 1")
	nodes[0].AwaitMetric("node_live 1")
}
