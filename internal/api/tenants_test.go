package api

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"dormouse/internal/store"
	"dormouse/internal/tenant"
	"dormouse/internal/testenv"
	"dormouse/watcher"
)

func shell(script string) Request { return Request{Command: []string{"sh", "-c", script}} }

func TestFilesOutlastAReleaseButNotADelete(t *testing.T) {
	r := newRig(t, "notes")
	c, ctx := r.tenant("acme.inc"), t.Context()
	same(t, codeOf(c.Status(ctx)), "tenant_not_found")

	first, err := c.Claim(ctx, false)
	r.check(err)
	same(t, []any{first.ID, first.PoolID, first.State, first.ServiceState, first.ClaimedAt.IsZero()}, []any{"acme.inc", "notes", tenant.Claimed, watcher.Ready, false})
	again, err := c.Claim(ctx, false)
	r.check(err)
	same(t, again.ContainerID, first.ContainerID)
	same(t, codeOf(c.Write(ctx, "note", strings.NewReader("kept"))), "")

	released, err := c.Release(ctx)
	r.check(err)
	same(t, released.SyncStatus.State, store.Synced)
	released.SyncStatus = nil
	same(t, released, Tenant{ID: "acme.inc", PoolID: "notes", State: tenant.Released, Status: "cold", Success: true})
	same(t, codeOf(c.Exec(ctx, shell("true"))), "not_claimed")
	failure(t, r.send("POST /tenants/acme.inc/release", ""), http.StatusNotFound, "not_claimed")
	r.claimed(c.ID)
	same(t, r.send("GET /tenants/acme.inc/files/note", "").Body.String(), "kept")

	deleted, err := c.Delete(ctx)
	r.check(err)
	same(t, deleted, Tenant{ID: "acme.inc", PoolID: "notes", State: "deleted", Status: "cold", Success: true})
	same(t, codeOf(c.Delete(ctx)), "tenant_not_found")
	r.claimed(c.ID)
	same(t, codeOf(c.Stat(ctx, "note")), "file_not_found")
}

func TestBoilerhouseClientsAreUnderstood(t *testing.T) {
	r := newRig(t, "notes", "wiki")
	claim := succeed[Tenant](r, "POST /tenants/acme/claim", `{"poolId": "wiki", "metadata": {"plan": 1}}`)
	same(t, []string{claim.PoolID, claim.Endpoints.Socket}, []string{"wiki", r.local.VolumeDir(claim.ContainerID, "comm") + "/app.sock"})
	same(t, succeed[Tenant](r, "GET /tenants/acme/status", "").Status, "warm")
	synced := succeed[Synced](r, "POST /tenants/acme/sync", `{"direction": "both"}`)
	same(t, []any{synced.Success, len(synced.Results), synced.Results[0].Success}, []any{true, 1, true})
	same(t, succeed[Tenant](r, "POST /tenants/acme/release", `{"sync": true}`).Success, true)
	same(t, succeed[Tenant](r, "GET /tenants/acme", "").Status, "cold")
}

func TestWrongTenantRequestIsRefusedAndClaimsNothing(t *testing.T) {
	r := newRig(t, "notes", "wiki")
	for _, tc := range []struct {
		line, body string
		status     int
		code       string
	}{
		{"POST /tenants/acme/claim", "", 400, "pool_required"},
		{"GET /tenants/stranger/status", "", 404, "tenant_not_found"},
		{"POST /tenants/acme/claim?poolId=other", "", 404, "pool_not_found"},
		{"POST /tenants/%2E%2E/claim?poolId=notes", "", 400, "invalid_tenant_id"},
		{"POST /tenants/a%2Fb/claim?poolId=notes", "", 400, "invalid_tenant_id"},
		{"DELETE /tenants//files", "", 400, "bad_path"},
		{"POST /tenants/acme/claim", `{"poolId": "notes"`, 400, "bad_request"},
		{"POST /tenants/acme/claim", `{"poolId": "notes"}` + strings.Repeat(" ", maxRequestBody), 413, "too_large"},
		{"POST /tenants/acme/exec", `{"command": "ls -l"}`, 400, "bad_request"},
		{"POST /tenants/acme/exec", `{"command": []}`, 400, "bad_request"},
		{"POST /tenants/acme/exec", `{"command": ["ls"], "timeoutSeconds": -1}`, 400, "bad_request"},
		{"POST /tenants/acme/exec", `{"command": ["ls"], "timeoutSeconds": 1e30}`, 400, "bad_request"},
		{"POST /tenants/acme/exec", `{"command": ["ls"], "poolId": "notes"}`, 404, "tenant_not_found"},
		{"GET /tenants/acme/claim", "", 405, "method_not_allowed"},
		{"GET /pools/other", "", 404, "pool_not_found"},
	} {
		t.Run(tc.line, func(t *testing.T) { failure(t, r.send(tc.line, tc.body), tc.status, tc.code) })
	}
	same(t, succeed[TenantPage](r, "GET /tenants", "").Tenants, []Tenant{})
}

func TestExecReportsHowTheCommandEnded(t *testing.T) {
	r := newRig(t, "notes")
	c, _ := r.claimed("acme")
	got, err := c.Exec(t.Context(), shell("echo out; echo err >&2; exit 3"))
	r.check(err)
	same(t, got, ExecResult{ExitCode: 3, Stdout: "out\n", Stderr: "err\n"})

	got, err = c.Exec(t.Context(), shell("yes | head -c 1100000"))
	r.check(err)
	same(t, []any{got.ExitCode, len(got.Stdout), got.Truncated}, []any{0, 1 << 20, true})

	for _, timeout := range []string{"0.01", "1e-12"} {
		failure(t, r.send("POST /tenants/acme/exec", `{"command": ["sleep", "600"], "timeoutSeconds": `+timeout+`}`), http.StatusGatewayTimeout, "exec_timeout")
	}
}

func TestExecBeyondTheLimitIsToldToRetry(t *testing.T) {
	r := newRig(t, "notes\nlimits: {max_execs: 1}")
	c, dir := r.claimed("acme")
	first := make(chan string, 1)
	go func() {
		first <- codeOf(c.Exec(t.Context(), shell(`touch "$STATE_DIR/busy"; while [ -e "$STATE_DIR/busy" ]; do sleep 0.01; done`)))
	}()
	busy := filepath.Join(dir, "busy")
	testenv.Eventually(t, "the first command runs", func() bool { return codeOf(os.Stat(busy)) == "" })

	w := r.send("POST /tenants/acme/exec", `{"command": ["true"]}`)
	failure(t, w, http.StatusTooManyRequests, "max_execs_exceeded")
	same(t, w.Header().Get("Retry-After"), "1")
	r.check(os.Remove(busy))
	same(t, <-first, "")
	same(t, codeOf(c.Exec(t.Context(), shell("true"))), "")
}

func TestExpiredClaimIsGoneWithItsReason(t *testing.T) {
	const limit = 50 * time.Millisecond
	for setting, code := range map[string]string{"max_lifetime": tenant.LifetimeExceeded, "max_idle": tenant.IdleExceeded} {
		r := newRig(t, "notes")
		r.claimed("acme") // before the limit, which a slow claim would run into
		r.Tenants.SetWorkloads(r.workloads("notes\nlimits: {" + setting + ": " + limit.String() + "}"))
		testenv.Eventually(t, "the claim has expired", func() bool { return succeed[Tenant](r, "GET /tenants/acme", "").State == tenant.Expired })
		expiries := []*Expiry{succeed[Tenant](r, "GET /tenants/acme/status", "").Expiry}
		for _, line := range []string{"POST /tenants/acme/exec", "GET /tenants/acme/files", "PUT /tenants/acme/files/a", "POST /tenants/acme/release"} {
			d := failure(t, r.send(line, `{"command": ["true"]}`), http.StatusGone, code).Details
			expiries = append(expiries, &Expiry{d.Reason, d.ElapsedSeconds, d.LimitSeconds})
		}
		for _, e := range expiries {
			same(t, []any{e.Reason, e.LimitSeconds, e.ElapsedSeconds >= e.LimitSeconds}, []any{code, limit.Seconds(), true})
		}
	}
}

func TestBackupNamesItsCopyOrBlamesNoService(t *testing.T) {
	r := newRig(t)
	backup, err := r.client.Backup(t.Context())
	r.check(err)
	data, err := os.ReadFile(backup.Path)
	r.check(err)
	same(t, strings.HasPrefix(string(data), "SQLite format 3"), true)

	dir := filepath.Dir(backup.Path)
	r.check(os.RemoveAll(dir))
	r.check(os.WriteFile(dir, nil, 0o600))
	failure(t, r.send("POST /backup", ""), http.StatusInternalServerError, "internal_error")
}
