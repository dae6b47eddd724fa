package main

import (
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

// asClient makes cmd a command that talks to a running server. It adds the flags
// that find the server, and --json, and has cmd call run with a client. It returns cmd.
func asClient(cmd *cobra.Command, run func(client api.Client, out printer, args []string) error) *cobra.Command {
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
		return run(client, newPrinter(cmd), args)
	}
	return cmd
}

// asTenantClient makes cmd a command about one tenant of a running server, which its first argument names.
// It adds --pool, and has cmd call run with a client for that tenant and with the remaining arguments.
func asTenantClient(cmd *cobra.Command, run func(client api.TenantClient, out printer, rest []string) error) *cobra.Command {
	pool := cmd.Flags().String("pool", "", "the pool's `id`, where several fit")
	return asClient(cmd, func(client api.Client, out printer, args []string) error {
		return run(api.TenantClient{Client: client, ID: args[0], Pool: *pool}, out, args[1:])
	})
}

// callAndPrint returns a run function, for [asClient] or [asTenantClient], that makes
// one call to the server and prints its result: as JSON with --json, and otherwise with printText.
func callAndPrint[C any, T jsonResult](call func(client C, args []string) (T, error), printText func(printer, T)) func(C, printer, []string) error {
	return func(client C, out printer, args []string) error {
		result, err := call(client, args)
		if err != nil {
			return err
		}
		return printResult(out, result, func() { printText(out, result) })
	}
}
