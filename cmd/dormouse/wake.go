package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
)

func wakeCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "wake NAME", Short: "Wake a service, and wait until it is ready", Args: arguments(1, 1)}
	return asClient(cmd, func(client api.Client, out printer, args []string) error {
		service, err := client.Wake(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		return show(out, service, func() { fmt.Fprintln(out, service.Name, "is ready") })
	})
}
