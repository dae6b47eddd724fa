package e2e

import (
	"fmt"
	"syscall"
	"testing"

	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pg"
	"dormouse/internal/testenv/s3server"
)

func TestInstallationMovesBehindPgBouncerAndBecomesACluster(t *testing.T) {
	t.Parallel()
	for _, mode := range []pg.PoolMode{pg.SessionMode, pg.TransactionMode} {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			url := pg.Bouncer(t, pg.Database(t), mode, 8)
			workload := asProcess(t) + byHost + noWarm + syncTo(s3server.Start(t), "")
			first, second := newTenantServer(t, workload), newTenantServer(t, workload)
			first.Serve()
			first.Claim("acme")
			want(t, first.put("acme", "note", "acme's"), ok(""))
			want(t, first.Stop(syscall.SIGTERM), nil)
			first.Do("database", "move", url)

			second.Scope = first.Scope
			for _, node := range []*tenantServer{first, second} {
				node.SetSettings(fmt.Sprintf("database: %q\npeer: 127.0.0.1:%d\nbackup_interval: 0s", url, testenv.FreePort(t)))
				node.Serve()
			}
			want(t, second.read("acme", "note"), ok("acme's"))
			contains(t, second.Do("node", "drain", first.Installation()[:8]), "drained")
			want(t, first.read("acme", "note"), ok("acme's"))
			want(t, first.status("acme").NodeID, second.Installation())
		})
	}
}
