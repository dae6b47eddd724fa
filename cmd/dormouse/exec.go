package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
)

func execCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "exec TENANT -- COMMAND...",
		Short: "Run a command in a tenant's container, and exit as it does",
		Args:  arguments(2, anyNumber),
	}
	timeout := cmd.Flags().Duration("timeout", 0, "how long the command may take (default 5m)")
	return asTenantClient(cmd, func(client api.TenantClient, out printer, command []string) error {
		result, err := client.Exec(cmd.Context(), api.Request{Command: command, TimeoutSeconds: timeout.Seconds()})
		if err != nil {
			return err
		}
		err = show(out, result, func() {
			fmt.Fprint(out, result.Stdout)
			if fmt.Fprint(cmd.ErrOrStderr(), result.Stderr); result.Truncated {
				fmt.Fprintln(cmd.ErrOrStderr(), "dormouse: the output was cut short; have the command write it to a file of the state directory")
			}
		})
		if err == nil && result.ExitCode != 0 {
			return exitError(result.ExitCode)
		}
		return err
	})
}
