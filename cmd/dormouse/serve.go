package main

import (
	"errors"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"dormouse/config"
	"dormouse/internal/headroom"
	"dormouse/internal/server"
)

func serveCommand() *cobra.Command {
	cmd := newCommand("serve", "Route to labelled containers, and let them sleep")
	cmd.Long = `Route to labelled containers, and let them sleep.

Each flag has a variable, such as DORMOUSE_HTTP for --http. A flag beats its
variable, which beats the server file. That is read again when it changes,
and on SIGHUP.`
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		name := configFile(cmd)
		options := server.Options{Token: adminToken(), Load: func() (config.Server, config.Faults) { return loadSettings(cmd, name) }}
		if name != "" {
			options.File = config.FollowFile(name) // before it is read, so that no change is missed
		}
		settings, faults := options.Load()
		if faults.HasErrors() {
			printFaults(cmd.ErrOrStderr(), faults)
			return errors.New("not started, because of the errors above")
		}
		options.Log, options.Level = server.NewLogger(cmd.ErrOrStderr(), settings)
		hangups := make(chan os.Signal, 1)
		signal.Notify(hangups, syscall.SIGHUP)
		options.Faults, options.Reload = faults, hangups
		s, err := server.Start(cmd.Context(), settings, options)
		if err != nil {
			return err
		}
		go headroom.Maintain(cmd.Context()) // this goroutine ends with the process
		return s.Wait(cmd.Context())
	}
	addSettingFlags(cmd, func(flag string) bool { return flag != "drain-on-exit" })
	cmd.Flags().Bool("drain-on-exit", false, "at shutdown, release every claim rather than leave its container running")
	return cmd
}
