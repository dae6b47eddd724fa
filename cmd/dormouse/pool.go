package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
)

func poolCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "pool", Short: "Look after the pools of workloads", Args: arguments(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(acceptSinkCommand())
	return cmd
}

func acceptSinkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "accept-sink POOL", Short: "Give up a pool's lost sink for the one that is in its place", Args: arguments(1, 1),
		Long: `Give up a pool's lost sink for the empty or other one that is in its place. Every
local copy is then uploaded, and evictions go on.

Do not run this for a disk that is only not mounted: what is evicted to its
empty mount point is hidden when the disk comes back.`,
	}
	return asClient(cmd, func(client api.Client, out printer, args []string) error {
		pool, err := client.AcceptSink(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		return show(out, pool, func() { fmt.Fprintf(out, "The sink of %s is the one that is there now.\n", pool.ID) })
	})
}
