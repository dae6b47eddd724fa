package main

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
)

// shortIDLength is how many characters of a node's id are shown. Commands accept any prefix of the id.
const shortIDLength = 8

func nodeCommand() *cobra.Command {
	return groupCommand("node", "List and drain the nodes of a cluster",
		asClient(newCommand("list", "List the nodes"), callAndPrint(api.Client.Nodes, printNodes)),
		nodeAction("drain", "Hand a node's tenants to the others, and give it no new ones", api.Client.Drain),
		nodeAction("resume", "Let a drained node take new claims again", api.Client.Resume),
	)
}

// nodeAction returns a command that calls act for the node that its argument names,
// or else for the node that it reaches, and prints that node.
func nodeAction(name, short string, act func(api.Client, context.Context, string) (api.Node, error)) *cobra.Command {
	cmd := newCommand(name+" [NODE]", short)
	cmd.Long = short + ".\nNODE is its id, host or address. Without one, it is the node that this command reaches."
	call := func(client api.Client, ctx context.Context, node string) (api.Node, error) {
		return act(client, ctx, cmp.Or(node, api.Self))
	}
	return asClient(cmd, callWithArg(call, func(out printer, node api.Node) { printNodes(out, api.NodeList{Nodes: []api.Node{node}}) }))
}

func printNodes(out printer, list api.NodeList) {
	rows := [][]string{{"NODE", "HOST", "ADDRESS", "STATE", "CLAIMS", "NOTE"}}
	for _, n := range list.Nodes {
		note := ""
		if n.Self && len(list.Nodes) > 1 {
			note = "this one"
		}
		rows = append(rows, []string{n.ID[:min(len(n.ID), shortIDLength)], n.Host, cmp.Or(n.Address, "-"), string(n.State), fmt.Sprint(n.Claims), note})
	}
	printTable(out, rows)
}
