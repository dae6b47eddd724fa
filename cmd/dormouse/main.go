// Dormouse is a reverse proxy that lets containers sleep.
package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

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

// anyNumber is the upper limit for a command that takes any number of arguments.
const anyNumber = math.MaxInt

// argsBetween returns a check that a command has from least to most arguments. Its error shows the command's usage.
func argsBetween(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return fmt.Errorf(`write it as "%s"; see "%s --help"`, cmd.UseLine(), cmd.CommandPath())
		}
		return nil
	}
}

// groupCommand returns a command that only groups its subcommands, and prints its help if it is run alone.
func groupCommand(name, short string, subcommands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Args: argsBetween(0, 0), RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() }}
	cmd.AddCommand(subcommands...)
	return cmd
}

// rootCommand returns the dormouse command, with all its subcommands.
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
		statusCommand(), wakeCommand(), sleepCommand(), eventsCommand(), dashboardCommand(), tenantCommand(), poolCommand(), cacheCommand(), backupCommand(), databaseCommand(), nodeCommand(), versionCommand(),
	)
	addCompletions(root)
	return root
}
