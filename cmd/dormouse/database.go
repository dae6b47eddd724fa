package main

import (
	"errors"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
	"dormouse/internal/server"
	"dormouse/internal/store"
)

func backupCommand() *cobra.Command {
	cmd := newCommand("backup", "Back the running server's database up now")
	return asClient(cmd, callAndPrint(api.Client.Backup, func(out printer, backup api.Backup) {
		fmt.Fprintln(out, backup.Path)
		if backup.Key != "" {
			fmt.Fprintln(out, "and in the sink:", backup.Key)
		}
	}))
}

// movedTables is the result of "dormouse database move".
type movedTables struct {
	Tables []store.Moved `json:"tables"`
}

func moveCommand() *cobra.Command {
	cmd := newCommand("move [URL]", "Copy a stopped server's SQLite database and certificates to PostgreSQL")
	cmd.Long = `Copy a stopped server's SQLite database and certificates to an empty PostgreSQL
database, in one transaction. Without a URL, it is DORMOUSE_DATABASE or the server
file's "database". The SQLite file stays, but is no longer served.`
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		settings, faults := loadSettings(cmd, configFile(cmd))
		for _, url := range args {
			faults = append(faults, settings.Set("database", url, "the URL")...)
		}
		if faults.HasErrors() {
			printFaults(cmd.ErrOrStderr(), faults)
			return errors.New("not moved, because of the errors above")
		} else if settings.Database == "" {
			return errors.New("there is no database to move to; give its URL, or set DORMOUSE_DATABASE")
		}
		settings.LogLevel = slog.LevelWarn
		log, _ := server.NewLogger(cmd.ErrOrStderr(), settings)
		moved, err := server.MoveDatabase(cmd.Context(), settings, log)
		if err != nil {
			return err
		}
		out := newPrinter(cmd)
		return printResult(out, movedTables{moved}, func() {
			rows := [][]string{{"TABLE", "ROWS"}}
			for _, m := range moved {
				rows = append(rows, []string{m.Table, fmt.Sprint(m.Rows)})
			}
			printTable(out, rows)
			fmt.Fprintln(out, "\nMoved. Start the server with this URL in --database, DORMOUSE_DATABASE or the server file.")
		})
	}
	addSettingFlags(cmd, func(flag string) bool { return flag == "data" })
	addJSONFlag(cmd)
	return cmd
}
