package main

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
	"dormouse/internal/store"
)

func tenantCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "tenant", Short: "Claim, release and reach into tenants' containers",
		Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(
		tenantListCommand(),
		claimCommand(),
		tenantAction("release", "End a tenant's claim, and wait until its files are in the sink", api.TenantClient.Release),
		tenantAction("status", "Show where a tenant stands", api.TenantClient.Status),
		tenantAction("delete", "Forget a tenant, and delete its files and snapshots for good", api.TenantClient.Delete),
		execCommand(), listFilesCommand(), statCommand(), readCommand(), writeCommand(),
		syncCommand(), snapshotsCommand(), restoreCommand(), deleteSnapshotCommand(), verifyCommand(), exportCommand(), importCommand(),
	)
	return cmd
}

// asTenantClient makes cmd a command about the tenant that its first argument names.
func asTenantClient(cmd *cobra.Command, run func(client api.TenantClient, out printer, rest []string) error) *cobra.Command {
	pool := cmd.Flags().String("pool", "", "the pool's `id`, where several fit")
	return asClient(cmd, func(client api.Client, out printer, args []string) error {
		return run(api.TenantClient{Client: client, ID: args[0], Pool: *pool}, out, args[1:])
	})
}

func tenantAction(name, short string, act func(api.TenantClient, context.Context) (api.Tenant, error)) *cobra.Command {
	cmd := &cobra.Command{Use: name + " TENANT", Short: short, Args: arguments(1, 1)}
	return asTenantClient(cmd, func(client api.TenantClient, out printer, _ []string) error {
		stop := showProgress(cmd, sinkTransfer(client))
		t, err := act(client, cmd.Context())
		if stop(); err != nil {
			return err
		}
		return show(out, t, func() { printTenants(out, []api.Tenant{t}) })
	})
}

func claimCommand() *cobra.Command {
	var startEmpty bool
	cmd := tenantAction("claim", "Give a tenant a container, and wait until it is ready", func(client api.TenantClient, ctx context.Context) (api.Tenant, error) {
		if startEmpty {
			return client.ClaimOrStartEmpty(ctx)
		}
		return client.Claim(ctx)
	})
	cmd.Flags().BoolVar(&startEmpty, "start-empty", false, "if the tenant's files are lost, start it without them")
	return cmd
}

func tenantListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the known tenants", Args: arguments(0, 0)}
	return asClient(cmd, func(client api.Client, out printer, _ []string) error {
		all, err := client.Tenants(cmd.Context())
		if err != nil {
			return err
		}
		return show(out, all, func() { printTenants(out, all.Tenants) })
	})
}

func printTenants(out printer, tenants []api.Tenant) {
	if len(tenants) == 0 {
		fmt.Fprintln(out, `No tenants. Make one with "dormouse tenant claim NAME".`)
		return
	}
	rows := [][]string{{"TENANT", "POOL", "STATE", "CONTAINER", "SYNCED", "NOTE"}}
	var troubles []string
	for _, t := range tenants {
		note := string(t.ServiceState)
		if t.Expiry != nil {
			note = fmt.Sprintf("%s after %s", t.Expiry.Reason, seconds(t.Expiry.ElapsedSeconds))
		} else if !t.EndsAt.IsZero() {
			note = cmp.Or(note, "asleep") + ", ends in " + brief(time.Until(t.EndsAt))
		}
		rows = append(rows, []string{t.ID, t.PoolID, string(t.State), cmp.Or(t.ContainerID, "-"), synced(t.SyncStatus), note})
		if s := t.SyncStatus; s != nil && s.Damage != "" {
			troubles = append(troubles, fmt.Sprintf("warning: %s: %s", t.ID, plain(s.Damage)))
		}
		if t.Warning != "" {
			troubles = append(troubles, "warning: "+plain(t.Warning))
		}
		if s := t.SyncStatus; s != nil && len(s.Errors) > 0 && (s.State == store.SyncFailing && !isLost(s) || s.State == store.SyncConflict) {
			troubles = append(troubles, fmt.Sprintf("warning: %s: %s", t.ID, plain(s.Errors[0].Message)))
		}
	}
	printTable(out, rows)
	for _, trouble := range troubles {
		fmt.Fprintln(out, trouble)
	}
}

// isLost reports whether the sink cannot give back the state of a tenant that has nothing left to upload.
func isLost(s *api.SyncStatus) bool {
	return s.State == store.SyncFailing && s.Damage != "" && s.RetryAt.IsZero()
}

func synced(s *api.SyncStatus) string {
	switch {
	case s == nil:
		return "-"
	case isLost(s):
		return "lost"
	case s.State == store.Synced && s.FoundInSink:
		return "in the sink"
	case s.State == store.Synced:
		return ago(s.LastSyncAt)
	case s.State == store.SyncFailing && s.PendingCount == 0:
		return "failing"
	case s.State == store.SyncFailing:
		return fmt.Sprintf("failing, %d pending", s.PendingCount)
	}
	return string(s.State)
}
