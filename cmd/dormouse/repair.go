package main

import (
	"context"
	"fmt"
	"io"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"dormouse/internal/api"
)

// verifiedTenants is the result of "dormouse tenant verify" without a tenant.
type verifiedTenants struct {
	Tenants []api.Verified `json:"tenants"`
	// Failures are the tenants that could not be verified.
	Failures []verifyFailure `json:"failures"`
}

type verifyFailure struct {
	TenantID string `json:"tenantId"`
	PoolID   string `json:"poolId"`
	Error    string `json:"error"`
}

func verifyCommand() *cobra.Command {
	cmd := newCommand("verify [TENANT]", "Read snapshots back from the sink, and mend them from the local copy")
	cmd.Long = `Read every snapshot of a tenant back from the sink, and check each byte. What is
missing or damaged is uploaded again from the local copy, as far as that has it.
Without a tenant, all are verified, one after another. Tenants keep working meanwhile.

The exit code is 1 if damage is left, or a tenant could not be verified.`
	pool := cmd.Flags().String("pool", "", "the pool's `id`, where several fit or to verify only its tenants")
	return asClient(cmd, func(_ context.Context, client api.Client, out printer, args []string) error {
		if len(args) == 0 {
			return verifyAll(cmd, client, *pool, out)
		}
		verified, err := verifyTenant(cmd, api.TenantClient{Client: client, ID: args[0], Pool: *pool})
		if err != nil {
			return err
		}
		if err := printResult(out, verified, func() { printVerified(out, verified) }); err != nil || verified.Sound {
			return err
		}
		return exitError(1)
	})
}

// verifyTenant has the server verify one tenant's snapshots, and shows a progress bar meanwhile.
func verifyTenant(cmd *cobra.Command, client api.TenantClient) (api.Verified, error) {
	defer showProgress(cmd, sinkProgress(client))()
	return client.Verify(cmd.Context())
}

// verifyAll verifies every tenant of a pool, or of all pools if pool is empty, one after another, and prints the results. It
// goes on after a tenant that cannot be verified, and returns exit code 1 unless all are intact or repaired.
func verifyAll(cmd *cobra.Command, client api.Client, pool string, out printer) error {
	tenants, err := tenantsOf(cmd.Context(), client, pool)
	if err != nil {
		return err
	}
	all := verifiedTenants{Tenants: []api.Verified{}, Failures: []verifyFailure{}}
	text := out.Writer
	if out.json {
		text = io.Discard
	}
	sound := 0
	for i, t := range tenants {
		verified, err := verifyTenant(cmd, api.TenantClient{Client: client, ID: t.ID, Pool: t.PoolID})
		if cmd.Context().Err() != nil {
			return cmd.Context().Err()
		}
		fmt.Fprintf(text, "[%d/%d] ", i+1, len(tenants))
		if err != nil {
			all.Failures = append(all.Failures, verifyFailure{t.ID, t.PoolID, err.Error()})
			fmt.Fprintf(text, "%s@%s: not verified: %s\n", t.ID, t.PoolID, stripControls(err.Error()))
			continue
		}
		all.Tenants = append(all.Tenants, verified)
		printVerified(text, verified)
		if verified.Sound {
			sound++
		}
	}
	err = printResult(out, all, func() {
		fmt.Fprintf(out, "%d of %s sound.\n", sound, english.Plural(len(tenants), "tenant is", "tenants are"))
	})
	if err == nil && sound < len(tenants) {
		return exitError(1)
	}
	return err
}

// tenantsOf lists the tenants of a pool, or of all pools if pool is empty. A named pool without tenants is an error.
func tenantsOf(ctx context.Context, client api.Client, pool string) (tenants []api.Tenant, err error) {
	all, err := client.Tenants(ctx)
	for _, t := range all.Tenants {
		if pool == "" || t.PoolID == pool {
			tenants = append(tenants, t)
		}
	}
	if err == nil && pool != "" && len(tenants) == 0 {
		err = fmt.Errorf(`no tenant is in a pool %q; "dormouse tenant list" shows the tenants and their pools`, pool)
	}
	return tenants, err
}

// printVerified prints whether a tenant's snapshots are intact, repaired or damaged, with a line for each problem.
func printVerified(out io.Writer, v api.Verified) {
	outcome := "sound"
	switch {
	case !v.Sound:
		outcome = "DAMAGED"
	case v.Repaired != "":
		outcome = "mended"
	}
	fmt.Fprintf(out, "%s@%s: %s; %s, %s read\n", v.TenantID, v.PoolID, outcome, english.Plural(v.Snapshots, "snapshot", ""), formatBytes(v.ReadBytes))
	if v.Repaired != "" {
		fmt.Fprintln(out, "  mended from the local copy, as far as that has it:", stripControls(v.Repaired))
	}
	if v.Lost != "" {
		fmt.Fprintln(out, "  it cannot be claimed:", stripControls(v.Lost))
	}
	for _, d := range v.Damaged {
		fmt.Fprintf(out, "  %s cannot be restored: %s\n", d.SnapshotID, stripControls(d.Error))
	}
}

func acceptSinkCommand() *cobra.Command {
	cmd := newCommand("accept-sink POOL", "Give up a pool's lost sink for the one that is in its place")
	cmd.Long = `Give up a pool's lost sink for the empty or other one that is in its place. Every
local copy is then uploaded, and evictions go on.

Do not run this for a disk that is only not mounted: what is evicted to its
empty mount point is hidden when the disk comes back.`
	return asClient(cmd, callWithArg(api.Client.AcceptSink, func(out printer, pool api.Pool) {
		fmt.Fprintf(out, "The sink of %s is the one that is there now.\n", pool.ID)
	}))
}
