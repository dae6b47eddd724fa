package main

import (
	"errors"

	"github.com/spf13/cobra"

	"dormouse/internal/server"
)

func serveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Route to labelled containers, and let them sleep",
		Long: `Route to labelled containers, and let them sleep.

Each flag has a variable, such as DORMOUSE_HTTP for --http. A flag beats its
variable, which beats the server file.`,
		Args: arguments(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			settings, faults := loadSettings(cmd, configFile(cmd))
			if faults.HasErrors() {
				printFaults(cmd.ErrOrStderr(), faults)
				return errors.New("not started, because of the errors above")
			}
			s, err := server.Start(cmd.Context(), settings, server.Options{
				Token: adminToken(), Log: server.NewLogger(cmd.ErrOrStderr(), settings), Faults: faults,
			})
			if err != nil {
				return err
			}
			return s.Wait(cmd.Context())
		},
	}
	addSettingFlags(cmd, func(flag string) bool { return flag != "drain-on-exit" })
	cmd.Flags().Bool("drain-on-exit", false, "at shutdown, release every claim rather than leave its container running")
	return cmd
}
