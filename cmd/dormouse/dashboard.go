package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
)

// dashboardLink is the result of "dormouse dashboard".
type dashboardLink struct {
	URL string `json:"url"`
}

func dashboardCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "dashboard", Short: "Print a link to the dashboard, already signed in", Args: argsBetween(0, 0),
		Long: "Print a link to the dashboard, already signed in. The link holds the admin token, so keep it to yourself.",
	}
	call := func(client api.Client, _ []string) (dashboardLink, error) {
		// Try the address and the token first, since a failure is better explained here than in a browser.
		_, err := client.Overview(cmd.Context())
		return dashboardLink{client.DashboardURL()}, err
	}
	return asClient(cmd, callAndPrint(call, func(out printer, l dashboardLink) { fmt.Fprintln(out, l.URL) }))
}
