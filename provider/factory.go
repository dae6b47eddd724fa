package provider

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"dormouse/config"
)

// ManagedLabel marks a container of a pool. Such a container never becomes a service, whatever labels its image has.
const ManagedLabel = "dormouse.managed"

// InstallationLabel is on everything that a [Factory] makes. Its value is the id of the
// installation that asked, so that two installations on one engine leave each other's containers alone.
const InstallationLabel = "dormouse.installation-id"

// LogLines is how many lines at the end of an app's log are shown to explain its failure.
const LogLines = 20

// ErrNoGate means that the launcher of a [Gate] cannot run in the requested container.
var ErrNoGate = errors.New("the launcher cannot run there")

// Factory is an engine that also makes and removes containers. It identifies them by
// name, because a name, unlike an id, can be recorded before the container exists.
type Factory interface {
	Provider

	// Create makes a container without starting it, and returns its id. It
	// fetches the image if that is missing.
	Create(ctx context.Context, blueprint Blueprint) (id string, err error)
	// Rejoin restores dormouse's network access to a container that an earlier process made.
	Rejoin(ctx context.Context, name string) error
	// Log returns the end of what the container has printed: at least its last [LogLines] lines, if they are short.
	Log(ctx context.Context, name string) (Output, error)
	// Remove stops and deletes everything that was made under name. It succeeds if there is nothing.
	Remove(ctx context.Context, name string) error
	// Made returns each name under which something that was made for the installation still exists.
	Made(ctx context.Context, installation string) ([]string, error)
}

// Blueprint describes a container to make.
type Blueprint struct {
	config.Container
	Name   string
	Labels map[string]string
	// Dirs has the local directory for each volume, by its name.
	Dirs map[string]string
	// Gate, if set, keeps the app from starting with the container, until the gate is opened.
	Gate *Gate
}

// Gate is a launcher to run in place of the app, with the directory that it waits on.
type Gate struct {
	// Launcher and Dir are local paths.
	Launcher, Dir string
	// Static is set if the launcher needs no shared libraries.
	Static bool
}

// LaunchCommand is the first argument of a launcher. The gate's directory and
// the app's own command follow.
const LaunchCommand = "launch"

// HealthcheckFrom converts a health check from Docker's and Compose's form, and fills in their defaults. shell
// runs a CMD-SHELL test, and is /bin/sh if empty. It returns nil if h has no command.
func HealthcheckFrom(h *config.Healthcheck, shell []string) *Healthcheck {
	if h == nil || len(h.Test) < 2 {
		return nil
	}
	check := &Healthcheck{
		Command: h.Test[1:], Timeout: cmp.Or(h.Timeout, 30*time.Second),
		Interval: cmp.Or(h.Interval, 30*time.Second), Retries: cmp.Or(h.Retries, 3),
	}
	if h.Test[0] == "CMD-SHELL" {
		if len(shell) == 0 {
			shell = []string{"/bin/sh", "-c"}
		}
		check.Command = slices.Concat(shell, check.Command)
	}
	return check
}
