package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"dormouse/config"
	"dormouse/internal/api"
)

func statusCommand() *cobra.Command {
	cmd := newCommand("status [NAME]", "Show what each service is doing and any faults, or why one is awake")
	return asClient(cmd, func(ctx context.Context, client api.Client, out printer, args []string) error {
		overview, err := client.Overview(ctx)
		if err != nil {
			return err
		}
		if len(args) == 1 {
			service, err := client.Service(ctx, args[0])
			if err != nil {
				return err
			}
			overview.Services, overview.StaticRoutes, overview.Pools = []api.Service{service}, nil, []api.Pool{}
			overview.Faults = slices.DeleteFunc(overview.Faults, func(f config.Fault) bool { return f.Service != service.Name })
		}
		return printResult(out, overview, func() {
			printServices(out, overview.Services, overview.Faults)
			if len(args) == 1 {
				printServiceDetails(out, overview.Services[0])
			}
			printStaticRoutes(out, overview.StaticRoutes)
			printPools(out, overview.Pools, true)
			if len(args) == 0 && len(overview.Nodes) > 0 {
				fmt.Fprintln(out)
				printNodes(out, api.NodeList{Nodes: overview.Nodes})
			}
			printWarnings(out, overview, "its services are neither woken nor put to sleep")
		})
	})
}

// printServices prints a table of services with their states and routes, or a hint if there are none.
// faults only marks the services that have a configuration error.
func printServices(out printer, services []api.Service, faults config.Faults) {
	if len(services) == 0 {
		fmt.Fprintln(out, "No services. Give a container the label proxy.aliases=NAME, or claim a tenant.")
		return
	}
	rows := [][]string{{"SERVICE", "STATE", "FOR", "ROUTES", "NOTE"}}
	for _, s := range services {
		var routes []string
		for _, route := range s.Routes {
			from, _ := describeRoute(route)
			routes = append(routes, from)
		}
		remark := serviceNote(s)
		if slices.ContainsFunc(faults, func(f config.Fault) bool { return f.Service == s.Name && f.Severity == config.Error }) {
			remark += "; see its faults below"
		}
		rows = append(rows, []string{s.Name, string(s.State), formatDuration(time.Since(s.Since)), cmp.Or(strings.Join(routes, ", "), "-"), remark})
	}
	printTable(out, rows)
}

// printServiceDetails prints what woke a service, what keeps it awake, and how much memory its sleep freed, as far as each is known.
func printServiceDetails(out printer, s api.Service) {
	var rows [][]string
	if s.WokenBy != "" {
		rows = append(rows, []string{"Woken by", s.WokenBy})
	}
	heading := "Kept awake by"
	for _, reason := range s.KeptAwakeBy {
		rows, heading = append(rows, []string{heading, reason}), ""
	}
	if s.FreedBytes > 0 {
		rows = append(rows, []string{"Memory freed", formatBytes(s.FreedBytes)})
	}
	if len(rows) > 0 {
		fmt.Fprintln(out)
		printTable(out, rows)
	}
}

// serviceNote returns the NOTE column for a service, which is the first of these that applies: what it waits for, its
// error, the state of a container that is not running, its leases, when it sleeps, or that it stays awake.
func serviceNote(s api.Service) string {
	switch {
	case s.WaitingFor != "" && s.Held == 0:
		return s.WaitingFor
	case s.WaitingFor != "":
		return fmt.Sprintf("%d held; %s", s.Held, s.WaitingFor)
	case s.Error != "":
		return s.Error
	case s.Container != "running":
		return string(s.Container)
	case s.Leases > 0:
		return fmt.Sprintf("in use (%d)", s.Leases)
	case !s.SleepsAt.IsZero():
		return "sleeps in " + formatDuration(time.Until(s.SleepsAt))
	case s.IdleTimeoutSeconds == 0:
		return "stays awake"
	}
	return ""
}

// dashboardLink is the result of "dormouse dashboard".
type dashboardLink struct {
	URL string `json:"url"`
}

func dashboardCommand() *cobra.Command {
	cmd := newCommand("dashboard", "Print a link to the dashboard, already signed in")
	cmd.Long = "Print a link to the dashboard, already signed in. The link holds the admin token, so keep it to yourself."
	call := func(client api.Client, ctx context.Context) (dashboardLink, error) {
		// Try the address and the token first, since a failure is better explained here than in a browser.
		_, err := client.Overview(ctx)
		return dashboardLink{client.DashboardURL()}, err
	}
	return asClient(cmd, callAndPrint(call, func(out printer, l dashboardLink) { fmt.Fprintln(out, l.URL) }))
}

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
