package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"dormouse/config"
	"dormouse/internal/api"
)

func execCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "exec TENANT -- COMMAND...",
		Short: "Run a command in a tenant's container, and exit as it does",
		Args:  argsBetween(2, anyNumber),
	}
	timeout := cmd.Flags().String("timeout", "", "`time` that the command may take (default 5m)")
	return asTenantClient(cmd, func(client api.TenantClient, out printer, command []string) error {
		limit, err := config.ParseDuration(cmp.Or(*timeout, "0"))
		if err != nil {
			return fmt.Errorf("--timeout: %w", err)
		}
		result, err := client.Exec(cmd.Context(), api.Request{Command: command, TimeoutSeconds: limit.Seconds()})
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
