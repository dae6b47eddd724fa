package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
)

func listFilesCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "ls TENANT [PATH]", Short: "List a directory of a tenant's state", Args: argsBetween(1, 2)}
	call := func(client api.TenantClient, path []string) (api.Listing, error) {
		return client.List(cmd.Context(), strings.Join(path, ""))
	}
	return asTenantClient(cmd, callAndPrint(call, func(out printer, listing api.Listing) { printFiles(out, listing.Entries...) }))
}

func statCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "stat TENANT PATH", Short: "Describe a path of a tenant's state", Args: argsBetween(2, 2)}
	call := func(client api.TenantClient, path []string) (api.File, error) {
		return client.Stat(cmd.Context(), path[0])
	}
	return asTenantClient(cmd, callAndPrint(call, printFile))
}

func readCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "read TENANT PATH", Short: "Copy a file of a tenant's state to standard output", Args: argsBetween(2, 2)}
	return asTenantClient(cmd, func(client api.TenantClient, out printer, path []string) error {
		return client.Read(cmd.Context(), path[0], out)
	})
}

func writeCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "write TENANT PATH", Short: "Copy standard input to a file of a tenant's state", Args: argsBetween(2, 2)}
	call := func(client api.TenantClient, path []string) (api.File, error) {
		return client.Write(cmd.Context(), path[0], cmd.InOrStdin())
	}
	return asTenantClient(cmd, callAndPrint(call, printFile))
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
