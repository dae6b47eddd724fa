package main

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"dormouse/config"
	"dormouse/internal/api"
	"dormouse/internal/server"
	"dormouse/internal/state"
)

func checkCommand() *cobra.Command {
	cmd := newCommand("check [FILE...]", "Report faults in files and labels, and print the routes")
	cmd.Long = `Report faults in server files, workload files and containers' labels, and print
the routes that they give. Without a workload file, those of the workloads' folder
are checked. Each S3 sink is tried with a few small objects, which are deleted again.
Nothing else is changed. The exit code is 1 if any fault is an error.`
	cmd.RunE = func(cmd *cobra.Command, files []string) error {
		overview, unchecked, usable := runChecks(cmd, files)
		clean := len(overview.Faults) == 0
		overview.Faults = append(overview.Faults, unchecked...)
		out := newPrinter(cmd)
		err := printResult(out, overview, func() {
			if !usable {
				printFaults(out, overview.Faults)
				return
			}
			printRoutes(out, overview)
			printPools(out, overview.Pools, false)
			printWarnings(out, overview, "no labels were checked")
			if clean {
				fmt.Fprintln(out, "\nNo faults in what was checked.")
			}
		})
		if err == nil && overview.Faults.HasErrors() {
			return exitError(1)
		}
		return err
	}
	addSettingFlags(cmd, func(flag string) bool { return flag == "workloads" })
	addJSONFlag(cmd)
	return cmd
}

// runChecks reads the server files and workload files among files, or else the usual ones, and the containers'
// labels, and returns the routes and configuration errors that result. It tries each S3 sink with objects that it
// deletes again. usable is false if the first server file has errors, and then no engine or sink is asked and
// there are no routes. unchecked has a warning for each sink that is unreachable.
func runChecks(cmd *cobra.Command, files []string) (overview api.Overview, unchecked config.Faults, usable bool) {
	serverFiles := serverFilesAmong(cmd, files)
	// The first server file gives the settings and the engines. It is that of --config, else one among the arguments, else the default file.
	if f := cmd.Flags().Lookup("config"); f.Changed || len(serverFiles) == 0 {
		serverFiles = slices.Insert(serverFiles, 0, configFile(cmd))
	}
	settings, faults := loadSettings(cmd, serverFiles[0])
	usable = !faults.HasErrors()

	var workloadFiles []string
	for _, file := range files {
		if !slices.Contains(serverFiles, file) {
			workloadFiles = append(workloadFiles, file)
		} else if file != serverFiles[0] {
			_, more := loadSettings(cmd, file)
			faults = append(faults, more...)
		}
	}
	var workloads []*config.Workload
	var more config.Faults
	if len(workloadFiles) > 0 {
		workloads, more = loadWorkloadFiles(settings, workloadFiles)
	} else if usable {
		workloads, more = loadFolder(settings, settings.Workloads)
	}
	faults = append(faults, more...)

	overview = api.EmptyOverview()
	if usable {
		overview = server.Preview(cmd.Context(), settings, workloads)
		more, unchecked = state.CheckSinks(cmd.Context(), workloads, settings.BackupSink)
		overlaps := state.Local{Dir: settings.Data}.Overlaps(cmd.Context(), workloads, settings.BackupSink)
		faults = slices.Concat(faults, more, overlaps)
	}
	overview.Faults = slices.Insert(overview.Faults, 0, faults...)
	return overview, unchecked, usable
}

// printRoutes prints a table of all routes, with the service and target of
// each, and what happens to that service when it is idle.
func printRoutes(out printer, overview api.Overview) {
	rows := [][]string{{"ROUTE", "SERVICE", "TARGET", "WHEN IDLE"}}
	for _, s := range overview.Services {
		idle := "stays awake"
		if s.IdleTimeoutSeconds > 0 {
			idle = fmt.Sprintf("%s after %s", s.StopMethod, formatSeconds(s.IdleTimeoutSeconds))
		}
		if s.IdleTimeoutSeconds > 0 && s.StopAfterSeconds > 0 && s.StopMethod == config.Pause {
			idle += ", stop after " + formatSeconds(s.StopAfterSeconds)
		}
		for _, route := range s.Routes {
			from, to := describeRoute(route)
			rows = append(rows, []string{from, s.Name, to, idle})
		}
	}
	for _, route := range overview.StaticRoutes {
		from, to := describeRoute(route)
		rows = append(rows, []string{from, "-", to, "static route"})
	}
	if len(rows) == 1 {
		fmt.Fprintln(out, "No routes to services or to static addresses.")
		return
	}
	printTable(out, rows)
}
