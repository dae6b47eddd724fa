package main

import (
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"dormouse/internal/demo"
)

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
