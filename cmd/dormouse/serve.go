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
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			settings, faults := loadSettings(cmd, configFile(cmd))
			if faults.HasErrors() {
				printFaults(cmd.ErrOrStderr(), faults)
				return errors.New("not started, because of the errors above")
			}
			log := server.NewLogger(cmd.ErrOrStderr(), settings)
			for _, f := range faults {
				f.Log(log)
			}
			s, err := server.Start(cmd.Context(), settings, adminToken(), log)
			if err != nil {
				return err
			}
			return s.Wait(cmd.Context())
		},
	}
	addSettingFlags(cmd, func(string) bool { return true })
	return cmd
}
