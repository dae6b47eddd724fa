package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
)

func wakeCommand() *cobra.Command {
	return serviceAction("wake", "Wake a service, and wait until it is ready", api.Client.Wake, "is ready")
}

func sleepCommand() *cobra.Command {
	return serviceAction("sleep", "Put a service to sleep now, unless it is in use", api.Client.Sleep, "is napping")
}

// serviceAction returns a command that calls act for the service that its argument names, and then prints that name and outcome.
func serviceAction(name, short string, act func(api.Client, context.Context, string) (api.Service, error), outcome string) *cobra.Command {
	cmd := &cobra.Command{Use: name + " NAME", Short: short, Args: argsBetween(1, 1)}
	call := func(client api.Client, args []string) (api.Service, error) {
		return act(client, cmd.Context(), args[0])
	}
	return asClient(cmd, callAndPrint(call, func(out printer, s api.Service) { fmt.Fprintln(out, s.Name, outcome) }))
}
