package bench

import (
	"database/sql"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"sync"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/cluster"
	"dormouse/internal/store"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pg"
)

// BenchmarkClusterHop floods a service by way of another node, and on its own. Both share the machine's cores.
func BenchmarkClusterHop(b *testing.B) {
	f, database := newTestbed(b), pg.Database(b)
	node := func(services string) *testenv.Server {
		return serve(b, fmt.Sprintf("database: %q\npeer: %s\n%s", database, freeAddress(b), services))
	}
	owner, other := node(leased(f.backend, "")), node("")
	testenv.Eventually(b, "the other node finds it", func() bool { return other.Get(host).Status == http.StatusOK })
	compareProxies(b, "requests/s", perRequest, func(p front) score { return floodHTTP1(b, p.http) },
		front{name: "one-hop", pid: other.PID(), http: other.HTTP}, front{name: "local", pid: owner.PID(), http: owner.HTTP})
}

// steadyTenants stands for tenants that all stay where they are.
type steadyTenants struct{}

func (steadyTenants) NeedsOwnership(store.Key) bool    { return true }
func (steadyTenants) Workload(string) *config.Workload { return nil }
func (steadyTenants) Adopt(store.Key)                  {}
func (steadyTenants) Purge(store.Key)                  {}

// BenchmarkClusterDatabase runs 100 nodes, without containers, that have 1,000 claims each.
// It reports PostgreSQL's share of a core in each round of ten seconds, in which each node writes
// the times of the claims that are active. Then it times what a request may have to wait for.
func BenchmarkClusterDatabase(b *testing.B) {
	const nodeCount, claimsEach, round = 100, 1000, 10 * time.Second
	ctx, database, log := b.Context(), pg.Database(b), slog.New(slog.DiscardHandler)
	var nodes []*cluster.Node
	for i := range nodeCount {
		db, err := store.Connect(ctx, database, log)
		testenv.Check(b, err)
		b.Cleanup(func() { db.Close() })
		db.SetNode(fmt.Sprint(i))
		if i == 0 {
			seedClaims(b, database, nodeCount, claimsEach)
		}
		l, err := net.Listen("tcp", "127.0.0.1:0")
		testenv.Check(b, err)
		n, err := cluster.Join(ctx, cluster.Options{
			Store: db, ID: fmt.Sprint(i), Listener: l, Address: l.Addr().String(), Log: log,
			TTL: config.DefaultServer().Cluster.OwnershipTime, Fail: func(err error) { b.Error(err) },
		})
		testenv.Check(b, err)
		b.Cleanup(n.Close)
		n.StartMaintenance(steadyTenants{}, func() []string { return nil })
		nodes = append(nodes, n)
	}

	postmaster := postmasterOf(b, database)
	for _, active := range []int{0, claimsEach / 10, claimsEach} {
		b.Run(fmt.Sprint(active*nodeCount, "-active"), func(b *testing.B) {
			shares := alternate(b, func() float64 {
				began, before := time.Now(), cpuTime(b, postmaster)
				var flushing sync.WaitGroup
				for i, n := range nodes {
					time.Sleep(time.Until(began.Add(round * time.Duration(i+1) / nodeCount)))
					times := map[string]store.ClaimTimes{}
					for c := range active {
						times[fmt.Sprint("c", c*nodeCount+i)] = store.ClaimTimes{Completed: began, Active: began, Used: began}
					}
					if active > 0 {
						flushing.Go(func() {
							if err := n.Store.UpdateClaims(ctx, times); err != nil {
								b.Error(err)
							}
						})
					}
				}
				flushing.Wait()
				return 100 * (cpuTime(b, postmaster) - before).Seconds() / time.Since(began).Seconds()
			})
			b.ReportMetric(quantile(shares[0], .5), "%-of-a-core")
		})
	}

	terms := cluster.Constraints{MaxSize: 2 * nodeCount * claimsEach}
	b.Run("waits", func(b *testing.B) {
		timed := func(work func(n *cluster.Node, fresh string) error) func() float64 {
			return func() float64 {
				began := time.Now()
				testenv.Check(b, work(nodes[rand.N(nodeCount)], testenv.Unique("new")))
				return time.Since(began).Seconds() * 1000
			}
		}
		times := alternate(b, timed(func(n *cluster.Node, _ string) error {
			_, err := n.OwnerOrCandidate(ctx, store.Key{Pool: "p", Tenant: fmt.Sprint("t", rand.N(nodeCount*claimsEach))}, terms)
			return err
		}), timed(func(n *cluster.Node, fresh string) error {
			key := store.Key{Pool: "p", Tenant: fresh}
			_, err := n.OwnerOrCandidate(ctx, key, terms)
			if err == nil {
				_, _, err = n.AcquireOwnership(ctx, key)
			}
			return err
		}), timed(func(n *cluster.Node, fresh string) error {
			return n.Store.AddContainer(ctx, store.Container{ID: fresh, Pool: "p", Status: store.Warm}, terms.MaxSize)
		}))
		for i, unit := range []string{"find-owner-ms", "place-and-own-ms", "add-container-ms"} {
			b.ReportMetric(quantile(times[i], .5), unit)
		}
	})
	for _, n := range nodes {
		if !n.Live() {
			b.Errorf("the node %s has lapsed", n.ID)
		}
	}
}

func seedClaims(b *testing.B, database string, nodes, each int) {
	b.Helper()
	pg.Exec(b, database, fmt.Sprintf(`
		CREATE TEMPORARY TABLE seed AS SELECT 't' || i AS tenant, 'c' || i AS container, (i %% %d)::text AS node FROM generate_series(0, %d) i;
		INSERT INTO tenants (pool_id, id, created_at) SELECT 'p', tenant, 1 FROM seed;
		INSERT INTO containers SELECT container, 'p', 'docker', '', 'gated', 'claimed', 1, node FROM seed;
		INSERT INTO claims SELECT 'p', tenant, container, 1, 1, 1, 1 FROM seed;
		INSERT INTO owners (pool_id, name, node_id, epoch) SELECT 'p', tenant, node, 1 FROM seed;
		INSERT INTO cache_entries SELECT node, 'p', tenant, true, 0, 0, 1, 1, false, 0, 0, '' FROM seed`, nodes, nodes*each-1))
	pg.Exec(b, database, "VACUUM ANALYZE")
}

func postmasterOf(b *testing.B, database string) (pid int) {
	b.Helper()
	db, err := sql.Open("pgx", database)
	testenv.Check(b, err)
	defer db.Close()
	testenv.Check(b, db.QueryRowContext(b.Context(), `SELECT split_part(pg_read_file('postmaster.pid'), E'\n', 1)::int`).Scan(&pid))
	return pid
}
