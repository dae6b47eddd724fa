package main

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
)

// shortID is how much of a node's id is shown. Any start of it names the node.
const shortID = 8

func nodeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "node", Short: "List and drain the nodes of a cluster", Args: arguments(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	list := &cobra.Command{Use: "list", Short: "List the nodes", Args: arguments(0, 0)}
	cmd.AddCommand(
		asClient(list, func(client api.Client, out printer, _ []string) error {
			nodes, err := client.Nodes(list.Context())
			if err != nil {
				return err
			}
			return show(out, nodes, func() { printNodes(out, nodes.Nodes) })
		}),
		nodeAction("drain", "Hand a node's tenants to the others, and give it no new ones", api.Client.Drain),
		nodeAction("resume", "Let a drained node take new claims again", api.Client.Resume),
	)
	return cmd
}

func nodeAction(name, short string, act func(api.Client, context.Context, string) (api.Node, error)) *cobra.Command {
	cmd := &cobra.Command{
		Use: name + " [NODE]", Short: short, Args: arguments(0, 1),
		Long: short + ".\nNODE is its id, host or address. Without one, it is the node that this command reaches.",
	}
	return asClient(cmd, func(client api.Client, out printer, args []string) error {
		node, err := act(client, cmd.Context(), cmp.Or(append(args, api.Self)...))
		if err != nil {
			return err
		}
		return show(out, node, func() { printNodes(out, []api.Node{node}) })
	})
}

func printNodes(out printer, nodes []api.Node) {
	rows := [][]string{{"NODE", "HOST", "ADDRESS", "STATE", "CLAIMS", "NOTE"}}
	for _, n := range nodes {
		note := ""
		if n.Self && len(nodes) > 1 {
			note = "this one"
		}
		rows = append(rows, []string{n.ID[:min(len(n.ID), shortID)], n.Host, cmp.Or(n.Address, "-"), string(n.State), fmt.Sprint(n.Claims), note})
	}
	printTable(out, rows)
}
