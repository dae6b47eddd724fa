package main

import (
	"errors"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"

	"dormouse/config"
	"dormouse/internal/demo"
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

func demoCommand() *cobra.Command {
	var address, data string
	cmd := newCommand("demo", "Watch a sample app sleep and wake, with no Docker needed")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if data == "" {
			cache, err := os.UserCacheDir()
			if err != nil {
				cache = os.TempDir()
			}
			data = filepath.Join(cache, "dormouse-demo")
		}
		data, err := filepath.Abs(data)
		if err != nil {
			return err
		}
		return demo.Run(cmd.Context(), address, data, cmd.OutOrStdout())
	}
	cmd.Flags().StringVar(&address, "http", "", "`address` to serve on (default 127.0.0.1:8080, or a free port)")
	cmd.Flags().StringVar(&data, "data", "", "`directory` for the tenants' notes (default dormouse-demo in your cache directory)")
	return cmd
}

// demoAppCommand returns the hidden command by which the demo runs its sample app.
func demoAppCommand() *cobra.Command {
	return &cobra.Command{
		Use:    demo.AppCommand,
		Hidden: true,
		RunE:   func(cmd *cobra.Command, _ []string) error { return demo.App(cmd.Context()) },
	}
}
