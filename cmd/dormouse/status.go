package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"dormouse/config"
	"dormouse/internal/api"
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status [NAME]",
		Short: "Show what each service is doing and any faults, or why one is awake",
		Args:  argsBetween(0, 1),
	}
	return asClient(cmd, func(client api.Client, out printer, args []string) error {
		overview, err := client.Overview(cmd.Context())
		if err != nil {
			return err
		}
		if len(args) == 1 {
			service, err := client.Service(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			overview.Services, overview.StaticRoutes, overview.Pools = []api.Service{service}, nil, []api.Pool{}
			overview.Faults = slices.DeleteFunc(overview.Faults, func(f config.Fault) bool { return f.Service != service.Name })
		}
		return printResult(out, overview, func() {
			printServices(out, overview.Services, overview.Faults)
			if len(args) == 1 {
				printWakeReasons(out, overview.Services[0])
			}
			printStaticRoutes(out, overview.StaticRoutes)
			printPools(out, overview.Pools, true)
			if len(args) == 0 && len(overview.Nodes) > 0 {
				fmt.Fprintln(out)
				printNodes(out, overview.Nodes)
			}
			printWarnings(out, overview, "its services are neither woken nor put to sleep")
		})
	})
}

// printServices prints a table of services with their states and routes. faults
// only marks the services that have a configuration error.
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

// printWakeReasons prints what woke a service, what keeps it awake, and how much memory its sleep freed, as far as each is known.
func printWakeReasons(out printer, s api.Service) {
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

// serviceNote returns the NOTE column for a service: the one fact that is most worth knowing about it.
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
