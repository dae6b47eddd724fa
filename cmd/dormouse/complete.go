package main

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
	"dormouse/internal/server"
)

// completionTimeout is how long a server may hold up somebody's shell.
const completionTimeout = 2 * time.Second

// addCompletions goes by the usage lines and flags of cmd and those below it,
// so that a new command needs no word here.
func addCompletions(cmd *cobra.Command) {
	for _, child := range cmd.Commands() {
		addCompletions(child)
	}
	if cmd.ValidArgsFunction == nil && cmd.ValidArgs == nil {
		cmd.ValidArgsFunction = completeArgument
	}
	folders := cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs)
	for flag, complete := range map[string]cobra.CompletionFunc{
		"config":     cobra.FixedCompletions([]string{"yaml", "yml"}, cobra.ShellCompDirectiveFilterFileExt),
		"data":       folders,
		"workloads":  folders,
		"log-format": cobra.FixedCompletions([]string{"text", "json"}, cobra.ShellCompDirectiveNoFileComp),
		"log-level":  cobra.FixedCompletions([]string{"debug", "info", "warn", "error"}, cobra.ShellCompDirectiveNoFileComp),
		"pool":       fromServer(poolChoices),
		"snapshot":   fromServer(snapshotChoices),
	} {
		_ = cmd.RegisterFlagCompletionFunc(flag, complete) // it fails for a flag that cmd lacks
	}
}

func completeArgument(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
	var placeholder string
	if words := strings.Fields(cmd.Use)[1:]; len(args) < len(words) {
		placeholder = strings.Trim(words[len(args)], "[].")
	} else if strings.HasSuffix(cmd.Use, "[FILE...]") {
		placeholder = "FILE"
	}
	switch {
	case placeholder == "NAME":
		return fromServer(serviceChoices)(cmd, args, typed)
	case placeholder == "TENANT":
		return fromServer(tenantChoices)(cmd, args, typed)
	case placeholder == "POOL":
		return fromServer(poolChoices)(cmd, args, typed)
	case placeholder == "SNAPSHOT":
		return fromServer(snapshotChoices)(cmd, args, typed)
	case strings.Contains(placeholder, "FILE"), strings.Contains(placeholder, "DIRECTORY"):
		return nil, cobra.ShellCompDirectiveDefault
	}
	return nil, cobra.ShellCompDirectiveNoFileComp
}

// choice is a word to offer, and what shells that can will show beside it.
type choice struct{ word, note string }

// fromServer asks the server that the command itself would. The client names the
// tenant and the pool, as far as they have been typed.
func fromServer(list func(context.Context, api.TenantClient) ([]choice, error)) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
		ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
		defer cancel()
		var choices []choice
		client, err := completionClient(cmd, args)
		if err == nil {
			choices, err = list(ctx, client)
		}
		if err != nil {
			cobra.CompDebugln(err.Error(), false) // the command says so, once it is run
		}
		var offered []cobra.Completion
		for _, c := range choices {
			if strings.HasPrefix(c.word, typed) {
				offered = append(offered, cobra.CompletionWithDesc(c.word, c.note))
			}
		}
		return offered, cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveKeepOrder
	}
}

func completionClient(cmd *cobra.Command, args []string) (client api.TenantClient, err error) {
	settings, _ := loadSettings(cmd, configFile(cmd))
	address, _ := lookup(cmd, "admin")
	if address != "" {
		address = settings.Admin
	}
	if len(args) > 0 {
		client.ID = args[0]
	}
	if pool := cmd.Flags().Lookup("pool"); pool != nil {
		client.Pool = pool.Value.String()
	}
	client.Client, err = server.Client(settings, address, adminToken())
	return client, err
}

func serviceChoices(ctx context.Context, client api.TenantClient) (choices []choice, err error) {
	overview, err := client.Overview(ctx)
	for _, s := range overview.Services {
		if s.Status != nil {
			choices = append(choices, choice{s.Name, string(s.State)})
		}
	}
	return choices, err
}

func poolChoices(ctx context.Context, client api.TenantClient) (choices []choice, err error) {
	overview, err := client.Overview(ctx)
	for _, p := range overview.Pools {
		choices = append(choices, choice{p.ID, p.Image})
	}
	return choices, err
}

func tenantChoices(ctx context.Context, client api.TenantClient) (choices []choice, err error) {
	all, err := client.Tenants(ctx)
	for _, t := range all.Tenants {
		if client.Pool == "" || client.Pool == t.PoolID {
			choices = append(choices, choice{t.ID, string(t.State) + " in " + t.PoolID})
		}
	}
	// One tenant can be in several pools.
	slices.SortStableFunc(choices, func(a, b choice) int { return strings.Compare(a.word, b.word) })
	return slices.CompactFunc(choices, func(a, b choice) bool { return a.word == b.word }), err
}

func snapshotChoices(ctx context.Context, client api.TenantClient) (choices []choice, err error) {
	if client.ID == "" {
		return nil, nil
	}
	history, err := client.Snapshots(ctx)
	for _, s := range history.Snapshots {
		choices = append(choices, choice{string(s.ID), s.CreatedAt.Local().Format(time.DateTime)})
	}
	return choices, err
}
