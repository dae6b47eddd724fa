package main

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
	"dormouse/internal/state/snapshot"
)

func syncCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "sync TENANT", Short: "Take a snapshot of a tenant's state now", Args: arguments(1, 1)}
	name := cmd.Flags().String("name", "", "a `name` for the snapshot, which is then never pruned")
	return asTenantClient(cmd, func(client api.TenantClient, out printer, _ []string) error {
		if cmd.Flags().Changed("name") && *name == "" {
			return errors.New("the name is empty; give one, or leave --name out")
		}
		stop := showProgress(cmd, sinkTransfer(client))
		synced, err := client.SyncAs(cmd.Context(), *name)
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
			if *name != "" {
				fmt.Fprintf(out, "It is named %s, and is kept until you delete it.\n", *name)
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
		rows = append(rows, []string{
			string(s.ID), s.CreatedAt.Local().Format(time.DateTime), s.Reason, fmt.Sprint(s.Files), size(s.SizeBytes), size(s.UploadedBytes), snapshotNote(s),
		})
	}
	printTable(out, rows)
}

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
	cmd := &cobra.Command{Use: "delete-snapshot TENANT SNAPSHOT", Short: "Delete a snapshot other than the current one, by its id or name", Args: arguments(2, 2)}
	return asTenantClient(cmd, func(client api.TenantClient, out printer, id []string) error {
		left, err := client.DeleteSnapshot(cmd.Context(), id[0])
		if err != nil {
			return err
		}
		return show(out, left, func() { printSnapshots(out, client.ID, left.Snapshots) })
	})
}

func restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "restore TENANT SNAPSHOT", Short: "Take a tenant back to a snapshot", Args: arguments(2, 2),
		Long: `Take a tenant back to a snapshot, given by its id or its name.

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
