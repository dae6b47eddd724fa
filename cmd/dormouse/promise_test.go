package main

import (
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"dormouse/internal/testenv"
)

func TestCommandsAndFlagsAreAsPromised(t *testing.T) {
	var names []string
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		if cmd.Hidden {
			return
		}
		names = append(names, cmd.CommandPath())
		for _, alias := range cmd.Aliases {
			names = append(names, cmd.Parent().CommandPath()+" "+alias)
		}
		cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
			names = append(names, cmd.CommandPath()+" --"+f.Name)
			if f.Shorthand != "" {
				names = append(names, cmd.CommandPath()+" -"+f.Shorthand)
			}
		})
		for _, child := range cmd.Commands() {
			visit(child)
		}
	}
	visit(rootCommand())
	for _, o := range overrides() {
		names = append(names, variableFor(o.flag))
	}
	testenv.Promised(t, "commands.txt", names)
}
