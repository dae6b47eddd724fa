package main

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
	"dormouse/internal/server"
)

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check [FILE...]",
		Short: "Report faults in files and labels, and print the routes",
		Long: `Report faults in server files and in containers' labels, and print the routes
that the first file and the labels give. Nothing is changed. The exit code is 1
if any fault is an error.`,
		RunE: func(cmd *cobra.Command, files []string) error {
			if len(files) == 0 {
				files = []string{configFile(cmd)}
			}
			settings, faults := loadSettings(cmd, files[0])
			overview := api.Overview{Services: []api.Service{}, Engines: []api.Engine{}}
			// With errors in it, the file gives neither routes nor an engine to ask.
			usable := !faults.HasErrors()
			if usable {
				overview = server.Preview(cmd.Context(), settings)
			}
			for _, file := range files[1:] {
				_, more := loadSettings(cmd, file)
				faults = append(faults, more...)
			}
			overview.Faults = slices.Insert(overview.Faults, 0, faults...)

			out := newPrinter(cmd)
			err := show(out, overview, func() {
				if !usable {
					printFaults(out, faults)
					return
				}
				printRoutes(out, overview.Services)
				if printTroubles(out, overview, "no labels were checked"); len(overview.Faults) == 0 {
					fmt.Fprintln(out, "\nNo faults.")
				}
			})
			if err == nil && overview.Faults.HasErrors() {
				return errReported
			}
			return err
		},
	}
	addSettingFlags(cmd, func(string) bool { return false })
	addJSONFlag(cmd)
	return cmd
}

func printRoutes(out printer, services []api.Service) {
	rows := [][]string{{"ROUTE", "SERVICE", "TARGET", "WHEN IDLE"}}
	for _, s := range services {
		idle := "stays awake"
		if s.IdleTimeoutSeconds > 0 {
			idle = fmt.Sprintf("%s after %s", s.StopMethod, seconds(s.IdleTimeoutSeconds))
		}
		for _, route := range s.Routes {
			from, to := describeRoute(route)
			rows = append(rows, []string{from, s.Name, to, idle})
		}
	}
	if len(rows) == 1 {
		fmt.Fprintln(out, "No routes.")
		return
	}
	printTable(out, rows)
}
