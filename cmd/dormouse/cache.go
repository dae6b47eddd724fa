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
	return asClient(cmd, func(client api.Client, out printer, _ []string) error {
		status, err := client.Cache(cmd.Context())
		if err != nil {
			return err
		}
		return show(out, status, func() { printCache(out, status) })
	})
}

func printCache(out printer, s api.CacheStatus) {
	mark := func(share float64) string {
		return fmt.Sprintf("%s (%.4g%%)", size(int64(share*float64(s.EffectiveMaxBytes))), 100*share)
	}
	reserve := size(s.ReserveBytes)
	if s.ReserveLowered {
		reserve += ", lowered from the default to fit this disk"
	}
	rows := [][]string{
		{"Usage", fmt.Sprintf("%s of %s, in %s", size(s.UsageBytes), size(s.EffectiveMaxBytes), copies(s.Entries))},
		{"Evicts", fmt.Sprintf("above %s, down to %s", mark(s.HighWatermark), mark(s.LowWatermark))},
		{"Disk", fmt.Sprintf("%s free of %s", size(s.FreeBytes), size(s.FilesystemBytes))},
		{"Reserve", reserve},
		{"Can go", size(s.ReclaimableBytes)},
	}
	for _, block := range cache.Blocks() {
		if n := s.BlockedEntries[block]; n > 0 {
			rows = append(rows, []string{"Must stay", fmt.Sprintf("%s in %s: %s", size(s.BlockedBytes[block]), copies(int(n)), words(string(block)))})
		}
	}
	if last := s.LastEviction; last != nil {
		rows = append(rows, []string{"Last run", ago(last.At) + ": " + last.Message})
	}
	if trouble := cmp.Or(s.MeasureError, words(string(s.Pressure))); trouble != "" {
		rows = append(rows, []string{"Trouble", trouble})
	}
	printTable(out, rows)
}

func copies(n int) string { return english.Plural(n, "copy", "copies") }

func words(code string) string { return strings.ReplaceAll(code, "_", " ") }

func cacheListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the local copies, and those that have been evicted", Args: arguments(0, 0)}
	return asClient(cmd, func(client api.Client, out printer, _ []string) error {
		all, err := client.CacheEntries(cmd.Context())
		if err != nil {
			return err
		}
		return show(out, all, func() {
			if len(all.Entries) == 0 {
				fmt.Fprintln(out, "No local copies. A tenant gets one when it is claimed.")
				return
			}
			rows := [][]string{{"TENANT", "POOL", "SIZE", "USES", "LAST USED", "NOTE"}}
			for _, e := range all.Entries {
				note := cmp.Or(words(string(e.Block)), "can go")
				if !e.Local && e.EvictedAt.IsZero() {
					note = "no local copy"
				} else if !e.Local {
					note = fmt.Sprintf("evicted %s: %s", ago(e.EvictedAt), words(e.EvictedWhy))
				}
				if e.Pinned && e.Block != cache.Pinned {
					note += "; pinned"
				} else if e.Block == cache.Retained {
					note += " until " + e.RetainUntil.Local().Format(time.DateTime)
				}
				rows = append(rows, []string{e.Tenant, e.Pool, size(e.SizeBytes), fmt.Sprint(e.Uses), ago(e.LastUsed), note})
			}
			printTable(out, rows)
		})
	})
}

func evictCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "evict", Short: "Measure the cache afresh, and bring it within its budget", Args: arguments(0, 0)}
	dryRun := cmd.Flags().Bool("dry-run", false, "explain each choice, and delete nothing")
	return asClient(cmd, func(client api.Client, out printer, _ []string) error {
		run, err := client.Evict(cmd.Context(), *dryRun)
		if err != nil {
			return err
		}
		return show(out, run, func() {
			rows := [][]string{{"TENANT", "POOL", "SIZE", "CHOICE", "WHY"}}
			for _, c := range run.Choices {
				rows = append(rows, []string{c.Tenant, c.Pool, size(c.SizeBytes), string(c.Action), c.Explanation})
			}
			if len(run.Choices) > 0 {
				printTable(out, rows)
			}
			if run.ChoicesOmitted > 0 {
				fmt.Fprintf(out, "and %d more\n", run.ChoicesOmitted)
			}
			fmt.Fprintln(out, plain(run.Message))
		})
	})
}

func pinCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "pin TENANT", Short: "Keep a tenant's local copy from being evicted", Args: arguments(1, 1)}
	period := cmd.Flags().String("for", "", "keep it for this `time` only, such as 24h or 7d (default: until it is unpinned)")
	return asTenantClient(cmd, func(client api.TenantClient, out printer, _ []string) error {
		d, err := config.ParseDuration(cmp.Or(*period, "0"))
		if err != nil {
			return fmt.Errorf("--for: %w", err)
		} else if d == 0 && cmd.Flags().Changed("for") {
			return errors.New(`--for needs a time above 0; leave it out to pin for good, or use "dormouse cache unpin"`)
		}
		pin, err := client.Pin(cmd.Context(), d)
		if err != nil {
			return err
		}
		return show(out, pin, func() {
			until := "it is unpinned"
			if !pin.Pinned {
				until = pin.RetainUntil.Local().Format(time.DateTime)
			}
			fmt.Fprintf(out, "The local copy of %s stays until %s.\n", pin.TenantID, until)
		})
	})
}

func unpinCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "unpin TENANT", Short: "Let a tenant's local copy be evicted again", Args: arguments(1, 1)}
	return asTenantClient(cmd, func(client api.TenantClient, out printer, _ []string) error {
		pin, err := client.Unpin(cmd.Context())
		if err != nil {
			return err
		}
		return show(out, pin, func() { fmt.Fprintf(out, "The local copy of %s may be evicted again.\n", pin.TenantID) })
	})
}
