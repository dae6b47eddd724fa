package main

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"dormouse/config"
	"dormouse/internal/api"
	"dormouse/internal/store"
)

func tenantCommand() *cobra.Command {
	cmd := groupCommand("tenant", "Claim, release and reach into tenants' containers",
		asClient(newCommand("list", "List the known tenants"), callAndPrint(api.Client.Tenants, printTenants)),
		claimCommand(),
		tenantAction("release", "End a tenant's claim, and wait until its files are in the sink", api.TenantClient.Release),
		tenantAction("status", "Show where a tenant stands", api.TenantClient.Status),
		tenantAction("delete", "Forget a tenant, and delete its files and snapshots for good", api.TenantClient.Delete),
		asTenantClient(newCommand("ls TENANT [PATH]", "List a directory of a tenant's state"), callWithArg(api.TenantClient.List, printListing)),
		asTenantClient(newCommand("stat TENANT PATH", "Describe a path of a tenant's state"), callWithArg(api.TenantClient.Stat, printFile)),
		execCommand(), readCommand(), writeCommand(),
		syncCommand(), snapshotsCommand(), restoreCommand(), deleteSnapshotCommand(), verifyCommand(), exportCommand(), importCommand(),
	)
	cmd.Args = cobra.NoArgs // its error calls a stray argument an unknown command
	return cmd
}

// tenantAction returns a command that calls act for the tenant that its
// argument names, with a progress bar, and prints that tenant.
func tenantAction(name, short string, act func(api.TenantClient, context.Context) (api.Tenant, error)) *cobra.Command {
	cmd := newCommand(name+" TENANT", short)
	call := func(client api.TenantClient, ctx context.Context) (api.Tenant, error) {
		defer showProgress(cmd, sinkProgress(client))()
		return act(client, ctx)
	}
	return asTenantClient(cmd, callAndPrint(call, printTenant))
}

func claimCommand() *cobra.Command {
	var startEmpty bool
	cmd := tenantAction("claim", "Give a tenant a container, and wait until it is ready", func(client api.TenantClient, ctx context.Context) (api.Tenant, error) {
		return client.Claim(ctx, startEmpty)
	})
	cmd.Flags().BoolVar(&startEmpty, "start-empty", false, "if the tenant's files are lost, start it without them")
	return cmd
}

func printTenant(out printer, t api.Tenant) {
	printTenants(out, api.TenantPage{Tenants: []api.Tenant{t}})
}

// printTenants prints a table of tenants, or a hint if there are none. Warnings follow, about damaged
// snapshots, failed uploads, conflicts, and what a deletion has left in the sink.
func printTenants(out printer, page api.TenantPage) {
	if len(page.Tenants) == 0 {
		fmt.Fprintln(out, `No tenants. Make one with "dormouse tenant claim NAME".`)
		return
	}
	rows := [][]string{{"TENANT", "POOL", "STATE", "CONTAINER", "SYNCED", "NOTE"}}
	var warnings []string
	for _, t := range page.Tenants {
		note := string(t.ServiceState)
		if t.Expiry != nil {
			note = fmt.Sprintf("%s after %s", t.Expiry.Reason, formatSeconds(t.Expiry.ElapsedSeconds))
		} else if !t.EndsAt.IsZero() {
			note = cmp.Or(note, "asleep") + ", ends in " + formatDuration(time.Until(t.EndsAt))
		}
		rows = append(rows, []string{t.ID, t.PoolID, string(t.State), cmp.Or(t.ContainerID, "-"), syncSummary(t.SyncStatus), note})
		if s := t.SyncStatus; s != nil && s.Damage != "" {
			warnings = append(warnings, fmt.Sprintf("warning: %s: %s", t.ID, stripControls(s.Damage)))
		}
		if t.Warning != "" {
			warnings = append(warnings, "warning: "+stripControls(t.Warning))
		}
		if s := t.SyncStatus; s != nil && len(s.Errors) > 0 && (s.State == store.SyncFailing && !isLost(s) || s.State == store.SyncConflict) {
			warnings = append(warnings, fmt.Sprintf("warning: %s: %s", t.ID, stripControls(s.Errors[0].Message)))
		}
	}
	printTable(out, rows)
	for _, warning := range warnings {
		fmt.Fprintln(out, warning)
	}
}

// isLost reports whether a tenant's files are lost: the sink cannot restore them, and there is no local copy left to upload.
func isLost(s *api.SyncStatus) bool {
	return s.State == store.SyncFailing && s.Damage != "" && s.RetryAt.IsZero()
}

// syncSummary returns the SYNCED column for a tenant: when its files last reached the sink, or what is wrong.
func syncSummary(s *api.SyncStatus) string {
	switch {
	case s == nil:
		return "-"
	case isLost(s):
		return "lost"
	case s.State == store.Synced && s.FoundInSink:
		return "in the sink"
	case s.State == store.Synced:
		return formatAgo(s.LastSyncAt)
	case s.State == store.SyncFailing && s.PendingCount == 0:
		return "failing"
	case s.State == store.SyncFailing:
		return fmt.Sprintf("failing, %d pending", s.PendingCount)
	}
	return string(s.State)
}

func execCommand() *cobra.Command {
	cmd := newCommand("exec TENANT -- COMMAND...", "Run a command in a tenant's container, and exit as it does")
	timeout := cmd.Flags().String("timeout", "", "`time` that the command may take (default 5m)")
	return asTenantClient(cmd, func(ctx context.Context, client api.TenantClient, out printer, command []string) error {
		limit, err := config.ParseDuration(cmp.Or(*timeout, "0"))
		if err != nil {
			return fmt.Errorf("--timeout: %w", err)
		}
		result, err := client.Exec(ctx, api.Request{Command: command, TimeoutSeconds: limit.Seconds()})
		if err != nil {
			return err
		}
		err = printResult(out, result, func() {
			fmt.Fprint(out, result.Stdout)
			fmt.Fprint(cmd.ErrOrStderr(), result.Stderr)
			if result.Truncated {
				fmt.Fprintln(cmd.ErrOrStderr(), "dormouse: the output was cut short; have the command write it to a file of the state directory")
			}
		})
		if err == nil && result.ExitCode != 0 {
			return exitError(result.ExitCode)
		}
		return err
	})
}

func readCommand() *cobra.Command {
	cmd := newCommand("read TENANT PATH", "Copy a file of a tenant's state to standard output")
	return asTenantClient(cmd, func(ctx context.Context, client api.TenantClient, out printer, path []string) error {
		return client.Read(ctx, path[0], out)
	})
}

func writeCommand() *cobra.Command {
	cmd := newCommand("write TENANT PATH", "Copy standard input to a file of a tenant's state")
	call := func(client api.TenantClient, ctx context.Context, path string) (api.File, error) {
		return client.Write(ctx, path, cmd.InOrStdin())
	}
	return asTenantClient(cmd, callWithArg(call, printFile))
}

func printFile(out printer, file api.File) { printListing(out, api.Listing{Entries: []api.File{file}}) }

// printListing prints a table with each file's type, mode, size, time and name.
func printListing(out printer, listing api.Listing) {
	rows := [][]string{{"TYPE", "MODE", "SIZE", "MODIFIED", "NAME"}}
	for _, f := range listing.Entries {
		rows = append(rows, []string{f.Type, f.Mode, fmt.Sprint(f.Size), f.ModifiedAt.Local().Format(time.DateTime), f.Name})
	}
	printTable(out, rows)
}
