package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
)

func listFilesCommand() *cobra.Command {
	cmd := newCommand("ls TENANT [PATH]", "List a directory of a tenant's state")
	return asTenantClient(cmd, callWithArg(api.TenantClient.List, func(out printer, listing api.Listing) { printFiles(out, listing.Entries...) }))
}

func statCommand() *cobra.Command {
	cmd := newCommand("stat TENANT PATH", "Describe a path of a tenant's state")
	return asTenantClient(cmd, callWithArg(api.TenantClient.Stat, printFile))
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

func printFile(out printer, file api.File) { printFiles(out, file) }

// printFiles prints a table with each file's type, mode, size, time and name.
func printFiles(out printer, files ...api.File) {
	rows := [][]string{{"TYPE", "MODE", "SIZE", "MODIFIED", "NAME"}}
	for _, f := range files {
		rows = append(rows, []string{f.Type, f.Mode, fmt.Sprint(f.Size), f.ModifiedAt.Local().Format(time.DateTime), f.Name})
	}
	printTable(out, rows)
}
