package main

import (
	"cmp"
	"context"

	"github.com/spf13/cobra"

	"dormouse/config"
	"dormouse/internal/api"
	"dormouse/internal/server"
)

// newClient returns a client for the running server that cmd's flags, the environment and the server
// file point to. Errors in that file are returned as faults, and do not prevent the client: a
// file that has gone bad since the server read it must not lock the operator out.
func newClient(cmd *cobra.Command) (api.Client, config.Faults, error) {
	settings, faults := loadSettings(cmd, configFile(cmd))
	address, _ := flagOrVariable(cmd, "admin")
	if address != "" {
		address = settings.Admin // the same address, in its complete form
	}
	client, err := server.Client(settings, address, adminToken())
	return client, faults, err
}

// runFunc is the body of a command that talks to a running server through a client of type C.
type runFunc[C any] func(ctx context.Context, client C, out printer, args []string) error

// asClient makes cmd a command that talks to a running server, and returns it. It adds the flags that find the server,
// and --json, and has cmd call run with a client. If the settings have errors, cmd prints them and goes on.
func asClient(cmd *cobra.Command, run runFunc[api.Client]) *cobra.Command {
	addSettingFlags(cmd, func(flag string) bool { return flag == "admin" || flag == "data" })
	addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		client, faults, err := newClient(cmd)
		if faults.HasErrors() {
			printFaults(cmd.ErrOrStderr(), faults)
		}
		if err != nil {
			return err
		}
		return run(cmd.Context(), client, newPrinter(cmd), args)
	}
	return cmd
}

// asTenantClient makes cmd a command about one tenant of a running server, which its first argument names.
// It adds --pool, and has cmd call run with a client for that tenant and with the remaining arguments.
func asTenantClient(cmd *cobra.Command, run runFunc[api.TenantClient]) *cobra.Command {
	pool := cmd.Flags().String("pool", "", "the pool's `id`, where several fit")
	return asClient(cmd, func(ctx context.Context, client api.Client, out printer, args []string) error {
		return run(ctx, api.TenantClient{Client: client, ID: args[0], Pool: *pool}, out, args[1:])
	})
}

// callAndPrint returns a run function that calls the server once, and prints the result: as JSON
// with --json, and otherwise with printText. call has the form of a method expression, such as api.Client.Nodes.
func callAndPrint[C any, T jsonResult](call func(C, context.Context) (T, error), printText func(printer, T)) runFunc[C] {
	return callWithArg(func(client C, ctx context.Context, _ string) (T, error) { return call(client, ctx) }, printText)
}

// callWithArg is callAndPrint for a call that takes the command's one argument, or "" if that was left out.
func callWithArg[C any, T jsonResult](call func(C, context.Context, string) (T, error), printText func(printer, T)) runFunc[C] {
	return func(ctx context.Context, client C, out printer, args []string) error {
		result, err := call(client, ctx, cmp.Or(args...))
		if err != nil {
			return err
		}
		return printResult(out, result, func() { printText(out, result) })
	}
}
