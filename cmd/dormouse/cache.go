package main

import (
	"cmp"
	"context"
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
	cmd := newCommand("cache", "Show what tenants' local copies use, against the budget")
	cmd.Args = cobra.NoArgs // its error calls a stray argument an unknown command
	list := newCommand("list", "List the local copies, and those that have been evicted")
	cmd.AddCommand(asClient(list, callAndPrint(api.Client.CacheEntries, printCacheEntries)), evictCommand(), pinCommand(), unpinCommand())
	return asClient(cmd, callAndPrint(api.Client.Cache, printCache))
}

// printCache prints a table of the cache's disk space and limits, what cannot be evicted, the last eviction run and any trouble.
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
	cmd := newCommand("evict", "Measure the cache afresh, and bring it within its budget")
	dryRun := cmd.Flags().Bool("dry-run", false, "explain each choice, and delete nothing")
	call := func(client api.Client, ctx context.Context) (api.Eviction, error) { return client.Evict(ctx, *dryRun) }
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
	cmd := newCommand("pin TENANT", "Keep a tenant's local copy from being evicted")
	period := cmd.Flags().String("for", "", "keep it for this `time` only, such as 24h or 7d (default: until it is unpinned)")
	call := func(client api.TenantClient, ctx context.Context) (api.Pin, error) {
		d, err := config.ParseDuration(cmp.Or(*period, "0"))
		if err != nil {
			return api.Pin{}, fmt.Errorf("--for: %w", err)
		} else if d == 0 && cmd.Flags().Changed("for") {
			return api.Pin{}, errors.New(`--for needs a time above 0; leave it out to pin for good, or use "dormouse cache unpin"`)
		}
		return client.Pin(ctx, d)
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
	cmd := newCommand("unpin TENANT", "Let a tenant's local copy be evicted again")
	return asTenantClient(cmd, callAndPrint(api.TenantClient.Unpin, func(out printer, pin api.Pin) {
		fmt.Fprintf(out, "The local copy of %s may be evicted again.\n", pin.TenantID)
	}))
}
