package e2e

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"dormouse/internal/api"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pg"
	"dormouse/internal/testenv/pools"
	"dormouse/internal/testenv/s3server"
)

// node is a server in a cluster, with links to the database, the sink and itself that a test can cut.
type node struct {
	*tenantServer
	database, sink, peer *testenv.Link
}

// newCluster starts nodes that share a PostgreSQL, a bucket and an engine. Their tenants are processes.
func newCluster(t *testing.T, size int, settings, workload string) (nodes []*node) {
	t.Helper()
	t.Parallel()
	database, s3 := pg.Database(t), s3server.Start(t)
	for range size {
		listen, sink := fmt.Sprint("127.0.0.1:", testenv.FreePort(t)), s3.Settings()
		n := &node{database: testenv.NewLink(t, database), sink: testenv.NewLink(t, sink.Endpoint), peer: testenv.NewLink(t, "tcp://"+listen)}
		sink.Endpoint = n.sink.URL
		n.tenantServer = newTenantServer(t, asProcess(t)+byHost+workload+fmt.Sprintf("\nsync: {sink: %s, policy: {interval: 1h}}", pools.S3(sink)))
		if nodes = append(nodes, n); len(nodes) > 1 {
			n.Scope = nodes[0].Scope
		}
		n.SetSettings(fmt.Sprintf("database: %q\npeer: %s\npeer_advertise: %s\nbackup_interval: 0s\n%s",
			n.database.URL, listen, strings.TrimPrefix(n.peer.URL, "tcp://"), settings))
		n.Serve()
	}
	t.Cleanup(func() { // together, and without their farewells
		for _, n := range nodes {
			_ = n.Stop(syscall.SIGKILL)
		}
	})
	return nodes
}

func (n *node) cutOff() {
	n.database.Cut()
	n.sink.Cut()
	n.peer.Cut()
}

func (n *node) reconnect() {
	n.database.Mend()
	n.sink.Mend()
	n.peer.Mend()
}

func (n *node) owns(tenant string) bool {
	n.t.Helper()
	status := n.status(tenant)
	return status.NodeID == n.Installation() && status.State == "claimed"
}

func (n *node) nodeState(of *node) api.NodeState {
	n.t.Helper()
	for _, listed := range pools.Call[api.NodeList](n.Server, http.MethodGet, "/nodes").Nodes {
		if listed.ID == of.Installation() {
			return listed.State
		}
	}
	return ""
}

func (n *node) journal(tenant string) []string {
	n.t.Helper()
	answer := n.read(tenant, "journal")
	want(n.t, answer.Status, http.StatusOK)
	return strings.Fields(answer.Body)
}

// entry is a line of a tenant's journal that a container has acknowledged.
type entry struct {
	line, container string
	at              int64
}

// traffic is clients who write to tenants' journals through any node, and try another only if a connection is refused.
type traffic struct {
	stop    func()
	answers atomic.Int64

	mu       sync.Mutex
	history  map[string][]entry
	failures []string
}

func startTraffic(t *testing.T, nodes []*node, tenants []string) *traffic {
	t.Helper()
	var stopped atomic.Bool
	var clients sync.WaitGroup
	tr := &traffic{history: map[string][]entry{}, stop: func() { stopped.Store(true); clients.Wait() }}
	t.Cleanup(tr.stop)
	// Each tenant has one for each node, of which every other keeps its connections.
	for i, tenant := range tenants {
		for j := range nodes {
			transport := &http.Transport{DisableKeepAlives: (i+j)%2 == 0, IdleConnTimeout: time.Second}
			clients.Go(func() {
				defer transport.CloseIdleConnections()
				for sent := 0; !stopped.Load(); sent++ {
					line, via := fmt.Sprint(j, "-", sent), j
					for errors.Is(tr.write(transport, nodes[via%len(nodes)].HTTP, tenant, line), syscall.ECONNREFUSED) && !stopped.Load() {
						via++
					}
					time.Sleep(rand.N(time.Duration(len(tenants)) * 20 * time.Millisecond))
				}
			})
		}
	}
	return tr
}

func (tr *traffic) write(transport *http.Transport, address, tenant, line string) error {
	req, _ := http.NewRequest(http.MethodPost, "http://"+address+"/journal", strings.NewReader(line)) //nolint:noctx // each has to be answered
	req.Host = tenant + ".notes.example.com"
	e := entry{line: line}
	res, err := transport.RoundTrip(req)
	if err == nil {
		defer res.Body.Close()
		body, _ := io.ReadAll(res.Body)
		if _, err = fmt.Sscan(string(body), &e.at, &e.container); err != nil {
			err = fmt.Errorf("%d %s", res.StatusCode, body)
		}
	}
	tr.mu.Lock()
	defer tr.mu.Unlock()
	if err == nil {
		tr.history[tenant] = append(tr.history[tenant], e)
		tr.answers.Add(1)
	} else if !errors.Is(err, syscall.ECONNREFUSED) {
		tr.failures = append(tr.failures, fmt.Sprint(time.Now().Format(time.StampMilli), " ", tenant, " by ", address, ": ", err))
	}
	return err
}

// await waits for so many more answers.
func (tr *traffic) await(t *testing.T, more int) {
	t.Helper()
	goal := tr.answers.Load() + int64(more)
	testenv.Eventually(t, "the traffic flows", func() bool { return tr.answers.Load() >= goal })
}

// entries returns a tenant's so far, in the order in which its containers wrote them.
func (tr *traffic) entries(tenant string) []entry {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	return slices.SortedFunc(slices.Values(tr.history[tenant]), func(a, b entry) int { return int(a.at - b.at) })
}

// containers returns those that have served a tenant, and fails the test if one did so after the next had begun.
func (tr *traffic) containers(t *testing.T, tenant string) (order []string) {
	t.Helper()
	for _, e := range tr.entries(tenant) {
		if i := slices.Index(order, e.container); i < 0 {
			order = append(order, e.container)
		} else if i < len(order)-1 {
			t.Fatalf("%s was served by %s after %s had begun to", tenant, e.container, order[len(order)-1])
		}
	}
	return order
}

func wantLines(t *testing.T, tenant string, journal []string, acknowledged []entry) {
	t.Helper()
	counts := map[string]int{}
	for _, line := range journal {
		counts[line]++
	}
	for _, e := range acknowledged {
		if counts[e.line] != 1 {
			t.Fatalf("%s has the line %s %d times; want it once", tenant, e.line, counts[e.line])
		}
	}
}

// claimAcross claims so many tenants, through each node in turn.
func claimAcross(nodes []*node, count int) (tenants []string) {
	for i := range count {
		tenants = append(tenants, fmt.Sprint("t", i))
		nodes[i%len(nodes)].Claim(tenants[i])
	}
	return tenants
}
