package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
)

func syncCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "sync TENANT", Short: "Take a snapshot of a tenant's state now", Args: arguments(1, 1)}
	return asTenantClient(cmd, func(client api.TenantClient, out printer, _ []string) error {
		stop := showProgress(cmd, sinkTransfer(client))
		synced, err := client.Sync(cmd.Context())
		if stop(); err != nil {
			return err
		}
		return show(out, synced, func() {
			if r := synced.Results[0]; r.BytesTransferred > 0 {
				fmt.Fprintf(out, "%s: %d changed, %s uploaded%s\n", synced.SnapshotID, r.FilesTransferred, size(r.BytesTransferred), pause(synced))
			} else if synced.SnapshotID != "" {
				fmt.Fprintf(out, "Nothing has changed since the snapshot %s.\n", synced.SnapshotID)
			} else {
				fmt.Fprintln(out, "It has no files to take a snapshot of.")
			}
		})
	})
}

func pause(synced api.Synced) string {
	if synced.FrozenSeconds == 0 {
		return ""
	}
	return ", with the app paused for " + seconds(synced.FrozenSeconds)
}

func snapshotsCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "snapshots TENANT", Short: "List a tenant's snapshots, newest first", Args: arguments(1, 1)}
	return asTenantClient(cmd, func(client api.TenantClient, out printer, _ []string) error {
		history, err := client.Snapshots(cmd.Context())
		if err != nil {
			return err
		}
		return show(out, history, func() { printSnapshots(out, client.ID, history.Snapshots) })
	})
}

func printSnapshots(out printer, tenant string, snapshots []api.Snapshot) {
	if len(snapshots) == 0 {
		fmt.Fprintf(out, "No snapshots. Take one with \"dormouse tenant sync %s\".\n", tenant)
		return
	}
	rows := [][]string{{"SNAPSHOT", "TAKEN", "REASON", "FILES", "SIZE", "UPLOADED", "NOTE"}}
	for _, s := range snapshots {
		var note string
		if s.Current {
			note = "current"
		} else if s.Aside {
			note = "kept aside in a conflict"
		}
		rows = append(rows, []string{string(s.ID), s.CreatedAt.Local().Format(time.DateTime), s.Reason, fmt.Sprint(s.Files), size(s.SizeBytes), size(s.UploadedBytes), note})
	}
	printTable(out, rows)
}

func restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "restore TENANT SNAPSHOT", Short: "Take a tenant back to a snapshot", Args: arguments(2, 2),
		Long: `Take a tenant back to a snapshot.

The state that this replaces gets a snapshot first, so it can be undone. A claim
goes on in a new container, and its requests are held meanwhile.`,
	}
	return asTenantClient(cmd, func(client api.TenantClient, out printer, id []string) error {
		stop := showProgress(cmd, sinkTransfer(client))
		t, err := client.Restore(cmd.Context(), id[0])
		if stop(); err != nil {
			return err
		}
		return show(out, t, func() { printTenants(out, []api.Tenant{t}) })
	})
}
