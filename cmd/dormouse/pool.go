package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
)

func poolCommand() *cobra.Command {
	return groupCommand("pool", "Look after the pools of workloads", acceptSinkCommand())
}

func acceptSinkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "accept-sink POOL", Short: "Give up a pool's lost sink for the one that is in its place", Args: argsBetween(1, 1),
		Long: `Give up a pool's lost sink for the empty or other one that is in its place. Every
local copy is then uploaded, and evictions go on.

Do not run this for a disk that is only not mounted: what is evicted to its
empty mount point is hidden when the disk comes back.`,
	}
	call := func(client api.Client, args []string) (api.Pool, error) {
		return client.AcceptSink(cmd.Context(), args[0])
	}
	return asClient(cmd, callAndPrint(call, func(out printer, pool api.Pool) {
		fmt.Fprintf(out, "The sink of %s is the one that is there now.\n", pool.ID)
	}))
}
