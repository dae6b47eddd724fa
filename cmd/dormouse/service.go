package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
)

// serviceAction returns a command that calls act for the service that its argument names, and then prints that name and outcome.
func serviceAction(name, short string, act func(api.Client, context.Context, string) (api.Service, error), outcome string) *cobra.Command {
	cmd := newCommand(name+" NAME", short)
	return asClient(cmd, callWithArg(act, func(out printer, s api.Service) { fmt.Fprintln(out, s.Name, outcome) }))
}

func eventsCommand() *cobra.Command {
	cmd := newCommand("events", "Print sleeps and wakes as they happen")
	return asClient(cmd, func(ctx context.Context, client api.Client, out printer, _ []string) error {
		err := client.Events(ctx, func(e api.Event) error {
			return printResult(out, e, func() {
				if e.TookSeconds > 0 {
					e.Message += " after " + formatSeconds(e.TookSeconds)
				}
				if e.Error != "" {
					e.Message += ": " + e.Error
				}
				fmt.Fprintf(out, "%s  %-14s  %s: %s\n", e.Timestamp.Local().Format(time.TimeOnly), e.Type, stripControls(e.Service), stripControls(e.Message))
			})
		})
		if ctx.Err() != nil {
			return nil // Ctrl-C is how this command is meant to end
		}
		return err
	})
}
