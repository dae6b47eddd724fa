package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"dormouse/config"
	"dormouse/internal/api"
)

// printer is a command's standard output, and knows whether --json was given.
type printer struct {
	io.Writer
	json bool
}

func addJSONFlag(cmd *cobra.Command) { cmd.Flags().Bool("json", false, "print JSON") }

// newPrinter returns the printer for cmd, which must have the flag --json.
func newPrinter(cmd *cobra.Command) printer {
	return printer{cmd.OutOrStdout(), cmd.Flags().Lookup("json").Value.String() == "true"}
}

// jsonResult lists the types that commands print with --json.
type jsonResult interface {
	api.Body | buildInfo | exportResult | verifiedTenants | dashboardLink | movedTables
}

// printResult prints result as one line of JSON if --json was given, and otherwise calls printText.
func printResult[T jsonResult](out printer, result T, printText func()) error {
	if out.json {
		return json.NewEncoder(out).Encode(result)
	}
	printText()
	return nil
}

// printTable prints rows in aligned columns. It replaces the control characters in the cells with spaces, in rows itself.
func printTable(w io.Writer, rows [][]string) {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i := range row {
			row[i] = stripControls(row[i])
		}
		fmt.Fprintln(table, strings.Join(row, "\t"))
	}
	table.Flush()
}

// printFaults prints each configuration error or warning on a line of its own.
func printFaults(w io.Writer, faults config.Faults) {
	for _, f := range faults {
		fmt.Fprintf(w, "%s: %s\n", f.Severity, stripControls(f.String()))
	}
}

// printSection prints a blank line and a table, unless the table has only its heading.
func printSection(w io.Writer, rows [][]string) {
	if len(rows) > 1 {
		fmt.Fprintln(w)
		printTable(w, rows)
	}
}

// printStaticRoutes prints a table of static routes, or nothing if there are none.
func printStaticRoutes(w io.Writer, routes []api.Route) {
	rows := [][]string{{"STATIC ROUTE", "TARGET"}}
	for _, route := range routes {
		from, to := describeRoute(route)
		rows = append(rows, []string{from, to})
	}
	printSection(w, rows)
}

// printPools prints a table of pools, or nothing if there are none. live is for pools of a running server: it
// gives the counts of their containers, in place of the state that warm containers are kept in.
func printPools(w io.Writer, pools []api.Pool, live bool) {
	rows := [][]string{{"POOL", "ROUTE", "RUNS", "SIZE", "CONTAINERS"}}
	for _, p := range pools {
		containers := string(p.Depth) + " while warm"
		if live {
			containers = fmt.Sprintf("%d warm, %d claimed, %d reserved", p.Warm, p.Claimed, p.Reserved)
		}
		if p.Draining {
			containers += "; draining"
		} else if p.Error != "" {
			containers += "; " + p.Error
		}
		rows = append(rows, []string{p.ID, withGuardNames(cmp.Or(p.Route, "-"), p.Guards), cmp.Or(p.Image, string(p.Provider)), fmt.Sprintf("%d to %d", p.MinSize, p.MaxSize), containers})
	}
	printSection(w, rows)
}

// printWarnings prints a warning for each unreachable engine and each failing sink, and then the
// configuration errors. outageEffect says what follows from an engine being unreachable.
func printWarnings(w io.Writer, overview api.Overview, outageEffect string) {
	var warnings strings.Builder
	for _, engine := range overview.Engines {
		if !engine.Connected {
			fmt.Fprintf(&warnings, "warning: %s is away, so %s: %s\n", engine.Name, outageEffect, stripControls(engine.Error))
		}
	}
	for _, p := range overview.Pools {
		if p.Unsynced > 0 {
			fmt.Fprintf(&warnings, "warning: the sink of %s lacks the latest state of %s: %s\n", p.ID, english.Plural(p.Unsynced, "tenant", ""), stripControls(p.SinkError))
		} else if p.SinkError != "" {
			fmt.Fprintf(&warnings, "warning: the sink of %s cannot be read, so tenants without a local copy cannot be claimed: %s\n", p.ID, stripControls(p.SinkError))
		}
	}
	printFaults(&warnings, overview.Faults)
	if warnings.Len() > 0 {
		fmt.Fprint(w, "\n", warnings.String())
	}
}

// printFailure prints the error that ends a command, followed by the app's last output if the error has that.
func printFailure(w io.Writer, err error) {
	fmt.Fprintln(w, "dormouse:", stripControls(err.Error()))
	if failure, ok := errors.AsType[*api.Error](err); ok && failure.Details.Output != "" {
		fmt.Fprintln(w, "Its last output:")
		for line := range strings.SplitSeq(failure.Details.Output, "\n") {
			fmt.Fprintln(w, " ", stripControls(line))
		}
	}
}

// stripControls replaces control characters with spaces, so that text from labels, engines
// and tenants cannot control the terminal or reorder a line.
func stripControls(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) {
			return ' '
		}
		return r
	}, s)
}

// describeRoute returns two texts for a table: the address at which clients reach a
// route, with its guards, and the target that it leads to.
func describeRoute(r api.Route) (from, to string) {
	switch {
	case len(r.ServerNames) > 0:
		from = strings.Join(r.ServerNames, ",") + r.Listen + "/tls"
	case r.Listen != "":
		from = r.Listen + "/" + string(r.Scheme)
	case strings.ContainsAny(r.Alias, "./ ") || r.Alias == "localhost":
		from = r.Alias
	default:
		from = r.Alias + ".*"
	}
	to = fmt.Sprintf("%s port %d", r.Scheme, r.Port)
	if r.Host != "" {
		to += " of " + r.Host
	}
	return withGuardNames(from, r.Guards), to
}

// withGuardNames returns route followed by the names of its guards in brackets, if it has any.
func withGuardNames(route string, guards []string) string {
	if len(guards) == 0 {
		return route
	}
	return route + " [" + strings.Join(guards, " ") + "]"
}

// formatDuration formats a duration with only the precision that people care about: 850ms, 4.2s, 5m, 1h30m.
func formatDuration(d time.Duration) string {
	switch {
	case d < time.Second:
		d = max(0, d).Round(time.Millisecond)
	case d < 10*time.Second:
		d = d.Round(100 * time.Millisecond)
	default:
		d = d.Round(time.Second)
	}
	return strings.Replace(strings.Replace(d.String(), "m0s", "m", 1), "h0m", "h", 1)
}

// formatSeconds formats a number of seconds as formatDuration does.
func formatSeconds(s float64) string { return formatDuration(time.Duration(s * float64(time.Second))) }

// formatAgo formats the time since t in whole seconds, at least one, such as "5m ago", or returns "never" for the zero time.
func formatAgo(t time.Time) string {
	if t.IsZero() {
		return "never"
	}
	return formatDuration(max(time.Since(t), time.Second).Round(time.Second)) + " ago"
}

// formatBytes formats a number of bytes in binary units, such as "1.5 MiB". A negative number counts as 0.
func formatBytes(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }
