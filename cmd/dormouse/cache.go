package main

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"dormouse/config"
	"dormouse/internal/api"
	"dormouse/internal/state/cache"
)

func cacheCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "cache", Short: "Show what tenants' local copies use, against the budget", Args: cobra.NoArgs}
	cmd.AddCommand(cacheListCommand(), evictCommand(), pinCommand(), unpinCommand())
	call := func(client api.Client, _ []string) (api.CacheStatus, error) { return client.Cache(cmd.Context()) }
	return asClient(cmd, callAndPrint(call, printCache))
}

// printCache prints the cache's usage, its limits, what cannot be evicted and the last eviction run, as a table.
func printCache(out printer, s api.CacheStatus) {
	watermark := func(share float64) string {
		return fmt.Sprintf("%s (%.4g%%)", formatBytes(int64(share*float64(s.EffectiveMaxBytes))), 100*share)
	}
	reserve := formatBytes(s.ReserveBytes)
	if s.ReserveLowered {
		reserve += ", lowered from the default to fit this disk"
	}
	rows := [][]string{
		{"Usage", fmt.Sprintf("%s of %s, in %s", formatBytes(s.UsageBytes), formatBytes(s.EffectiveMaxBytes), countCopies(s.Entries))},
		{"Evicts", fmt.Sprintf("above %s, down to %s", watermark(s.HighWatermark), watermark(s.LowWatermark))},
		{"Disk", fmt.Sprintf("%s free of %s", formatBytes(s.FreeBytes), formatBytes(s.FilesystemBytes))},
		{"Reserve", reserve},
		{"Can go", formatBytes(s.ReclaimableBytes)},
	}
	for _, block := range cache.Blocks() {
		if n := s.BlockedEntries[block]; n > 0 {
			rows = append(rows, []string{"Must stay", fmt.Sprintf("%s in %s: %s", formatBytes(s.BlockedBytes[block]), countCopies(int(n)), codeToWords(string(block)))})
		}
	}
	if last := s.LastEviction; last != nil {
		rows = append(rows, []string{"Last run", formatAgo(last.At) + ": " + last.Message})
	}
	if problem := cmp.Or(s.MeasureError, codeToWords(string(s.Pressure))); problem != "" {
		rows = append(rows, []string{"Trouble", problem})
	}
	printTable(out, rows)
}

// countCopies returns "1 copy", "2 copies" and so on.
func countCopies(n int) string { return english.Plural(n, "copy", "copies") }

// codeToWords turns a code of the API into words, by replacing its underscores with spaces.
func codeToWords(code string) string { return strings.ReplaceAll(code, "_", " ") }

func cacheListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the local copies, and those that have been evicted", Args: argsBetween(0, 0)}
	call := func(client api.Client, _ []string) (api.CachePage, error) { return client.CacheEntries(cmd.Context()) }
	return asClient(cmd, callAndPrint(call, printCacheEntries))
}

// printCacheEntries prints a table of the tenants' local copies, with whether each can be evicted or has been.
func printCacheEntries(out printer, all api.CachePage) {
	if len(all.Entries) == 0 {
		fmt.Fprintln(out, "No local copies. A tenant gets one when it is claimed.")
		return
	}
	rows := [][]string{{"TENANT", "POOL", "SIZE", "USES", "LAST USED", "NOTE"}}
	for _, e := range all.Entries {
		note := cmp.Or(codeToWords(string(e.Block)), "can go")
		if !e.Local && e.EvictedAt.IsZero() {
			note = "no local copy"
		} else if !e.Local {
			note = fmt.Sprintf("evicted %s: %s", formatAgo(e.EvictedAt), codeToWords(e.EvictedWhy))
		}
		if e.Pinned && e.Block != cache.Pinned {
			note += "; pinned"
		} else if e.Block == cache.Retained {
			note += " until " + e.RetainUntil.Local().Format(time.DateTime)
		}
		rows = append(rows, []string{e.Tenant, e.Pool, formatBytes(e.SizeBytes), fmt.Sprint(e.Uses), formatAgo(e.LastUsed), note})
	}
	printTable(out, rows)
}

func evictCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "evict", Short: "Measure the cache afresh, and bring it within its budget", Args: argsBetween(0, 0)}
	dryRun := cmd.Flags().Bool("dry-run", false, "explain each choice, and delete nothing")
	call := func(client api.Client, _ []string) (api.Eviction, error) { return client.Evict(cmd.Context(), *dryRun) }
	return asClient(cmd, callAndPrint(call, printEviction))
}

// printEviction prints what an eviction run chose to do with each local copy, and why, and then its summary.
func printEviction(out printer, run api.Eviction) {
	rows := [][]string{{"TENANT", "POOL", "SIZE", "CHOICE", "WHY"}}
	for _, c := range run.Choices {
		rows = append(rows, []string{c.Tenant, c.Pool, formatBytes(c.SizeBytes), string(c.Action), c.Explanation})
	}
	if len(run.Choices) > 0 {
		printTable(out, rows)
	}
	if run.ChoicesOmitted > 0 {
		fmt.Fprintf(out, "and %d more\n", run.ChoicesOmitted)
	}
	fmt.Fprintln(out, stripControls(run.Message))
}

func pinCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "pin TENANT", Short: "Keep a tenant's local copy from being evicted", Args: argsBetween(1, 1)}
	period := cmd.Flags().String("for", "", "keep it for this `time` only, such as 24h or 7d (default: until it is unpinned)")
	call := func(client api.TenantClient, _ []string) (api.Pin, error) {
		d, err := config.ParseDuration(cmp.Or(*period, "0"))
		if err != nil {
			return api.Pin{}, fmt.Errorf("--for: %w", err)
		} else if d == 0 && cmd.Flags().Changed("for") {
			return api.Pin{}, errors.New(`--for needs a time above 0; leave it out to pin for good, or use "dormouse cache unpin"`)
		}
		return client.Pin(cmd.Context(), d)
	}
	return asTenantClient(cmd, callAndPrint(call, func(out printer, pin api.Pin) {
		until := "it is unpinned"
		if !pin.Pinned {
			until = pin.RetainUntil.Local().Format(time.DateTime)
		}
		fmt.Fprintf(out, "The local copy of %s stays until %s.\n", pin.TenantID, until)
	}))
}

func unpinCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "unpin TENANT", Short: "Let a tenant's local copy be evicted again", Args: argsBetween(1, 1)}
	call := func(client api.TenantClient, _ []string) (api.Pin, error) { return client.Unpin(cmd.Context()) }
	return asTenantClient(cmd, callAndPrint(call, func(out printer, pin api.Pin) {
		fmt.Fprintf(out, "The local copy of %s may be evicted again.\n", pin.TenantID)
	}))
}
