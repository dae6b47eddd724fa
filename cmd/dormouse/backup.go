package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
)

func backupCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "backup", Short: "Back the running server's database up now", Args: arguments(0, 0)}
	return asClient(cmd, func(client api.Client, out printer, _ []string) error {
		backup, err := client.Backup(cmd.Context())
		if err != nil {
			return err
		}
		return show(out, backup, func() {
			if fmt.Fprintln(out, backup.Path); backup.Key != "" {
				fmt.Fprintln(out, "and in the sink:", backup.Key)
			}
		})
	})
}
