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

// printer writes a command's result for people or, with --json, for programs.
type printer struct {
	io.Writer
	json bool
}

func addJSONFlag(cmd *cobra.Command) { cmd.Flags().Bool("json", false, "print JSON") }

func newPrinter(cmd *cobra.Command) printer {
	return printer{cmd.OutOrStdout(), cmd.Flags().Lookup("json").Value.String() == "true"}
}

// show prints result as one line of JSON, or else calls forPeople.
func show[T api.Body | build | exported | verifiedTenants | link | movedTables](out printer, result T, forPeople func()) error {
	if out.json {
		return json.NewEncoder(out).Encode(result)
	}
	forPeople()
	return nil
}

func printTable(w io.Writer, rows [][]string) {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i := range row {
			row[i] = plain(row[i])
		}
		fmt.Fprintln(table, strings.Join(row, "\t"))
	}
	table.Flush()
}

func printFaults(w io.Writer, faults config.Faults) {
	for _, f := range faults {
		fmt.Fprintf(w, "%s: %s\n", f.Severity, plain(f.String()))
	}
}

func printStatic(w io.Writer, routes []api.Route) {
	if len(routes) == 0 {
		return
	}
	rows := [][]string{{"STATIC ROUTE", "TARGET"}}
	for _, route := range routes {
		from, to := describeRoute(route)
		rows = append(rows, []string{from, to})
	}
	fmt.Fprintln(w)
	printTable(w, rows)
}

// printPools lists pools, with their containers if they are live.
func printPools(w io.Writer, pools []api.Pool, live bool) {
	if len(pools) == 0 {
		return
	}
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
		rows = append(rows, []string{p.ID, guarded(cmp.Or(p.Route, "-"), p.Guards), cmp.Or(p.Image, string(p.Provider)), fmt.Sprintf("%d to %d", p.MinSize, p.MaxSize), containers})
	}
	fmt.Fprintln(w)
	printTable(w, rows)
}

// printTroubles lists engines that are away, sinks that fail, and faults.
func printTroubles(w io.Writer, overview api.Overview, whileAway string) {
	var troubles strings.Builder
	for _, engine := range overview.Engines {
		if !engine.Connected {
			fmt.Fprintf(&troubles, "warning: %s is away, so %s: %s\n", engine.Name, whileAway, plain(engine.Error))
		}
	}
	for _, p := range overview.Pools {
		if p.Unsynced > 0 {
			fmt.Fprintf(&troubles, "warning: the sink of %s lacks the latest state of %s: %s\n", p.ID, english.Plural(p.Unsynced, "tenant", ""), plain(p.SinkError))
		} else if p.SinkError != "" {
			fmt.Fprintf(&troubles, "warning: the sink of %s cannot be read, so tenants without a local copy cannot be claimed: %s\n", p.ID, plain(p.SinkError))
		}
	}
	if printFaults(&troubles, overview.Faults); troubles.Len() > 0 {
		fmt.Fprint(w, "\n", troubles.String())
	}
}

// printFailure tells of the error that ends a command.
func printFailure(w io.Writer, err error) {
	fmt.Fprintln(w, "dormouse:", plain(err.Error()))
	if failure, ok := errors.AsType[*api.Error](err); ok && failure.Details.Output != "" {
		fmt.Fprintln(w, "Its last output:")
		for line := range strings.SplitSeq(failure.Details.Output, "\n") {
			fmt.Fprintln(w, " ", plain(line))
		}
	}
}

// plain keeps text from labels, engines and tenants from steering the terminal, or reordering a line.
func plain(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) {
			return ' '
		}
		return r
	}, s)
}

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
	if to = fmt.Sprintf("%s port %d", r.Scheme, r.Port); r.Host != "" {
		to += " of " + r.Host
	}
	return guarded(from, r.Guards), to
}

func guarded(route string, guards []string) string {
	if len(guards) == 0 {
		return route
	}
	return route + " [" + strings.Join(guards, " ") + "]"
}

// brief rounds a duration to what people care about: 850ms, 4.2s, 5m, 1h30m.
func brief(d time.Duration) string {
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

func seconds(s float64) string { return brief(time.Duration(s * float64(time.Second))) }

func ago(t time.Time) string {
	if t.IsZero() {
		return "never"
	}
	return brief(max(time.Since(t), time.Second).Round(time.Second)) + " ago"
}

func size(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }
