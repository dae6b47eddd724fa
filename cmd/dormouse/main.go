// Dormouse is a reverse proxy that lets containers sleep.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"dormouse/internal/api"
	"dormouse/internal/launcher"
	"dormouse/provider"
)

// exitError makes the program exit with this code and print nothing, for a command that has already said why.
type exitError int

func (e exitError) Error() string { return fmt.Sprint("exit code ", int(e)) }

func main() {
	// This comes first, because as the launcher in a tenant's container the program must do nothing else.
	if len(os.Args) > 1 && os.Args[1] == provider.LaunchCommand {
		os.Exit(launcher.Main(os.Args[2:]))
	}
	defaultToInstalledFile()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the program at once
	err := rootCommand().ExecuteContext(ctx)
	if code, ok := errors.AsType[exitError](err); ok {
		os.Exit(int(code))
	} else if err != nil {
		printFailure(os.Stderr, err)
		os.Exit(1)
	}
}

// installedFile is the server file of the Debian package.
const installedFile = "/etc/dormouse/dormouse.yaml"

// defaultToInstalledFile sets DORMOUSE_CONFIG to the Debian package's server file, if that exists, the user is
// root, and no other server file applies. A flag still overrides it, as it does any variable.
func defaultToInstalledFile() {
	if _, err := os.Stat(installedFile); err == nil && os.Geteuid() == 0 && configFile(new(cobra.Command)) == "" {
		os.Setenv("DORMOUSE_CONFIG", installedFile)
	}
}

// newCommand returns a command that takes the arguments which its usage line shows.
func newCommand(usage, short string) *cobra.Command {
	return &cobra.Command{Use: usage, Short: short, Args: checkArgCount}
}

// checkArgCount returns an error unless the number of arguments fits cmd's usage
// line. There, brackets mark an optional argument, and "..." one that may be repeated.
func checkArgCount(cmd *cobra.Command, args []string) error {
	placeholders := strings.Fields(strings.ReplaceAll(cmd.Use, " -- ", " "))[1:]
	required := len(placeholders) - strings.Count(cmd.Use, "[")
	if len(args) < required || len(args) > len(placeholders) && !strings.Contains(cmd.Use, "...") {
		return fmt.Errorf(`write it as "%s"; see "%s --help"`, cmd.UseLine(), cmd.CommandPath())
	}
	return nil
}

// groupCommand returns a command that only groups its subcommands, and prints its help if it is run alone.
func groupCommand(name, short string, subcommands ...*cobra.Command) *cobra.Command {
	cmd := newCommand(name, short)
	cmd.RunE = func(*cobra.Command, []string) error { return cmd.Help() }
	cmd.AddCommand(subcommands...)
	return cmd
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "dormouse",
		Short:         "A reverse proxy that lets containers sleep",
		Version:       currentBuild().Version,
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf(`%w; see "%s --help"`, err, cmd.CommandPath())
	})
	root.AddCommand(
		serveCommand(), demoCommand(), demoAppCommand(), checkCommand(),
		statusCommand(), eventsCommand(), dashboardCommand(),
		serviceAction("wake", "Wake a service, and wait until it is ready", api.Client.Wake, "is ready"),
		serviceAction("sleep", "Put a service to sleep now, unless it is in use", api.Client.Sleep, "is napping"),
		groupCommand("pool", "Look after the pools of workloads", acceptSinkCommand()),
		groupCommand("database", "Move the database to PostgreSQL", moveCommand()),
		tenantCommand(), cacheCommand(), backupCommand(), nodeCommand(), versionCommand(),
	)
	addCompletions(root)
	return root
}
