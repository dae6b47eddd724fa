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

// exitError ends the program with a code, for a command that has already said why.
type exitError int

func (e exitError) Error() string { return fmt.Sprint("exit code ", int(e)) }

func main() {
	// Before anything else: in a container, we are only here to get out of the way.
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

// defaultToInstalledFile gives root's commands the service's settings, where
// there are no others. A flag still beats it, as it does any variable.
func defaultToInstalledFile() {
	if _, err := os.Stat(installedFile); err == nil && os.Geteuid() == 0 && configFile(new(cobra.Command)) == "" {
		os.Setenv("DORMOUSE_CONFIG", installedFile)
	}
}

const anyNumber = math.MaxInt

// arguments answers a wrong number of them with the command's usage.
func arguments(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return fmt.Errorf(`write it as "%s"; see "%s --help"`, cmd.UseLine(), cmd.CommandPath())
		}
		return nil
	}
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
		statusCommand(), wakeCommand(), sleepCommand(), eventsCommand(), dashboardCommand(), tenantCommand(), poolCommand(), cacheCommand(), backupCommand(), databaseCommand(), nodeCommand(), versionCommand(),
	)
	addCompletions(root)
	return root
}
