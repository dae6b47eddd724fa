package main

import (
	"github.com/spf13/cobra"

	"dormouse/internal/demo"
)

func demoCommand() *cobra.Command {
	var address string
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Watch a sample app sleep and wake, with no Docker needed",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return demo.Run(cmd.Context(), address, cmd.OutOrStdout())
		},
	}
	cmd.Flags().StringVar(&address, "http", "", "`address` to serve on (default 127.0.0.1:8080, or a free port)")
	return cmd
}

func demoAppCommand() *cobra.Command {
	return &cobra.Command{
		Use:    demo.AppCommand,
		Hidden: true,
		RunE:   func(cmd *cobra.Command, _ []string) error { return demo.App(cmd.Context()) },
	}
}
