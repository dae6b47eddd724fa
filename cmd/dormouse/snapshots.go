package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
	"dormouse/internal/state/snapshot"
)

func syncCommand() *cobra.Command {
	cmd := newCommand("sync TENANT", "Take a snapshot of a tenant's state now")
	name := cmd.Flags().String("name", "", "a `name` for the snapshot, which is then never pruned")
	call := func(client api.TenantClient, ctx context.Context) (api.Synced, error) {
		if cmd.Flags().Changed("name") && *name == "" {
			return api.Synced{}, errors.New("the name is empty; give one, or leave --name out")
		}
		defer showProgress(cmd, sinkProgress(client))()
		return client.SyncAs(ctx, *name)
	}
	return asTenantClient(cmd, callAndPrint(call, func(out printer, synced api.Synced) {
		if r := synced.Results[0]; r.BytesTransferred > 0 {
			fmt.Fprintf(out, "%s: %d changed, %s uploaded%s\n", synced.SnapshotID, r.FilesTransferred, formatBytes(r.BytesTransferred), pauseClause(synced))
		} else if synced.SnapshotID != "" {
			fmt.Fprintf(out, "Nothing has changed since the snapshot %s.\n", synced.SnapshotID)
		} else {
			fmt.Fprintln(out, "It has no files to take a snapshot of.")
		}
		if *name != "" {
			fmt.Fprintf(out, "It is named %s, and is kept until you delete it.\n", *name)
		}
	}))
}

// pauseClause returns a clause that says how long the app was paused for a snapshot, or "" if it was not.
func pauseClause(synced api.Synced) string {
	if synced.FrozenSeconds == 0 {
		return ""
	}
	return ", with the app paused for " + formatSeconds(synced.FrozenSeconds)
}

func snapshotsCommand() *cobra.Command {
	cmd := newCommand("snapshots TENANT", "List a tenant's snapshots, newest first")
	return asTenantClient(cmd, callAndPrint(api.TenantClient.Snapshots, func(out printer, h api.History) { printSnapshots(out, cmd.Flags().Arg(0), h.Snapshots) }))
}

// printSnapshots prints a table of a tenant's snapshots, or how to take one if there are none.
func printSnapshots(out printer, tenant string, snapshots []api.Snapshot) {
	if len(snapshots) == 0 {
		fmt.Fprintf(out, "No snapshots. Take one with \"dormouse tenant sync %s\".\n", tenant)
		return
	}
	rows := [][]string{{"SNAPSHOT", "TAKEN", "REASON", "FILES", "SIZE", "UPLOADED", "NOTE"}}
	for _, s := range snapshots {
		rows = append(rows, []string{
			string(s.ID), s.CreatedAt.Local().Format(time.DateTime), s.Reason, fmt.Sprint(s.Files), formatBytes(s.SizeBytes), formatBytes(s.UploadedBytes), snapshotNote(s),
		})
	}
	printTable(out, rows)
}

// snapshotNote returns the NOTE column for a snapshot: its name, whether it is current, kept aside or
// one that the app started from, and whether it is damaged.
func snapshotNote(s api.Snapshot) string {
	var notes []string
	if s.Name != "" {
		notes = append(notes, "named "+s.Name)
	}
	switch {
	case s.Current:
		notes = append(notes, "current")
	case s.Aside && s.Reason == snapshot.Recovered:
		notes = append(notes, "kept aside")
	case s.Aside:
		notes = append(notes, "kept aside in a conflict")
	case s.Started:
		notes = append(notes, "the app started from it")
	}
	if s.Damage != "" {
		notes = append(notes, "damaged")
	}
	return strings.Join(notes, ", ")
}

func deleteSnapshotCommand() *cobra.Command {
	cmd := newCommand("delete-snapshot TENANT SNAPSHOT", "Delete a snapshot other than the current one, by its id or name")
	return asTenantClient(cmd, callWithArg(api.TenantClient.DeleteSnapshot, func(out printer, left api.History) { printSnapshots(out, cmd.Flags().Arg(0), left.Snapshots) }))
}

func restoreCommand() *cobra.Command {
	cmd := newCommand("restore TENANT SNAPSHOT", "Take a tenant back to a snapshot")
	cmd.Long = `Take a tenant back to a snapshot, given by its id or its name.

The state that this replaces gets a snapshot first, so it can be undone. A claim
goes on in a new container, and its requests are held meanwhile.`
	call := func(client api.TenantClient, ctx context.Context, id string) (api.Tenant, error) {
		defer showProgress(cmd, sinkProgress(client))()
		return client.Restore(ctx, id)
	}
	return asTenantClient(cmd, callWithArg(call, printTenant))
}
