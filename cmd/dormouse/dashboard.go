package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
)

type link struct {
	URL string `json:"url"`
}

func dashboardCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "dashboard", Short: "Print a link to the dashboard, already signed in", Args: arguments(0, 0),
		Long: "Print a link to the dashboard, already signed in. The link holds the admin token, so keep it to yourself.",
	}
	return asClient(cmd, func(client api.Client, out printer, _ []string) error {
		// A link that would not work is better explained here than in a browser.
		if _, err := client.Overview(cmd.Context()); err != nil {
			return err
		}
		url := client.DashboardURL()
		return show(out, link{url}, func() { fmt.Fprintln(out, url) })
	})
}
