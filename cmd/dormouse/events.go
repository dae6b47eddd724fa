package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
)

func eventsCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "events", Short: "Print sleeps and wakes as they happen", Args: argsBetween(0, 0)}
	return asClient(cmd, func(client api.Client, out printer, _ []string) error {
		err := client.Events(cmd.Context(), func(e api.Event) error {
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
		if cmd.Context().Err() != nil {
			return nil // Ctrl-C is how this command is meant to end
		}
		return err
	})
}
