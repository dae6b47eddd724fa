package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
)

func sleepCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "sleep NAME", Short: "Put a service to sleep now, unless it is in use", Args: arguments(1, 1)}
	return asClient(cmd, func(client api.Client, out printer, args []string) error {
		service, err := client.Sleep(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		return show(out, service, func() { fmt.Fprintln(out, service.Name, "is napping") })
	})
}
