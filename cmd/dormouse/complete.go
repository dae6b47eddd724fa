package main

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
)

// completionTimeout is how long a completion waits for the server, during which the user's shell is blocked.
const completionTimeout = 2 * time.Second

// addCompletions sets up shell completion for cmd and all its subcommands. It derives the
// completions from their usage lines and flags, so a new command needs no change here.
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
		"pool":       completeFromServer(poolChoices),
		"snapshot":   completeFromServer(snapshotChoices),
	} {
		_ = cmd.RegisterFlagCompletionFunc(flag, complete) // it fails for a flag that cmd lacks
	}
}

// completeArgument completes the next positional argument, according to its
// placeholder in cmd's usage line, such as TENANT or FILE.
func completeArgument(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
	var placeholder string
	if words := strings.Fields(cmd.Use)[1:]; len(args) < len(words) {
		placeholder = strings.Trim(words[len(args)], "[].")
	} else if strings.HasSuffix(cmd.Use, "[FILE...]") {
		placeholder = "FILE"
	}
	listers := map[string]choiceLister{"NAME": serviceChoices, "TENANT": tenantChoices, "POOL": poolChoices, "SNAPSHOT": snapshotChoices}
	if list := listers[placeholder]; list != nil {
		return completeFromServer(list)(cmd, args, typed)
	}
	if strings.Contains(placeholder, "FILE") || strings.Contains(placeholder, "DIRECTORY") {
		return nil, cobra.ShellCompDirectiveDefault
	}
	return nil, cobra.ShellCompDirectiveNoFileComp
}

// choice is a word to offer, with a note that some shells show beside it.
type choice struct{ word, note string }

// choiceLister asks the server for the choices of one kind of argument.
type choiceLister func(context.Context, api.TenantClient) ([]choice, error)

// completeFromServer returns a completion function that calls list with a client for the running
// server, and for the tenant and pool that have been typed so far. It offers the choices that begin
// with the word being typed. It waits for completionTimeout at most, and shows no error.
func completeFromServer(list choiceLister) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
		ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
		defer cancel()
		var choices []choice
		client, _, err := newClient(cmd)
		if err == nil {
			pool, _ := cmd.Flags().GetString("pool") // it is empty for a command without that flag
			choices, err = list(ctx, api.TenantClient{Client: client, ID: cmp.Or(args...), Pool: pool})
		}
		if err != nil {
			cobra.CompDebugln(err.Error(), false) // the command reports the error when it is run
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

// serviceChoices lists the server's services for completion, each with its state.
func serviceChoices(ctx context.Context, client api.TenantClient) (choices []choice, err error) {
	overview, err := client.Overview(ctx)
	for _, s := range overview.Services {
		if s.Status != nil {
			choices = append(choices, choice{s.Name, string(s.State)})
		}
	}
	return choices, err
}

// poolChoices lists the server's pools for completion, each with its image.
func poolChoices(ctx context.Context, client api.TenantClient) (choices []choice, err error) {
	overview, err := client.Overview(ctx)
	for _, p := range overview.Pools {
		choices = append(choices, choice{p.ID, p.Image})
	}
	return choices, err
}

// tenantChoices lists the known tenants for completion, sorted and each once, and only those of the client's pool if it has one.
func tenantChoices(ctx context.Context, client api.TenantClient) (choices []choice, err error) {
	tenants, err := tenantsOf(ctx, client.Client, client.Pool)
	for _, t := range tenants {
		choices = append(choices, choice{t.ID, string(t.State) + " in " + t.PoolID})
	}
	// One tenant can be in several pools.
	slices.SortStableFunc(choices, func(a, b choice) int { return strings.Compare(a.word, b.word) })
	return slices.CompactFunc(choices, func(a, b choice) bool { return a.word == b.word }), err
}

// snapshotChoices lists the snapshots of the client's tenant for completion, each with its time, or
// none if no tenant has been typed.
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
