package provider

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"dormouse/config"
)

// ManagedLabel marks a container of a pool, which labels in its image must not make a service.
const ManagedLabel = "dormouse.managed"

// InstallationLabel marks what a [Factory] has made with the id of the dormouse
// that it was made for, so that two on one engine leave each other alone.
const InstallationLabel = "dormouse.installation-id"

// LogLines is how much of a log tells why an app has failed.
const LogLines = 20

// ErrNoGate is a launcher that could not run in the container asked for.
var ErrNoGate = errors.New("the launcher cannot run there")

// Factory is an engine that also makes and removes containers. It knows them by
// name, which unlike an id can be written down before they exist.
type Factory interface {
	Provider

	// Create makes a container without starting it, and returns its id. It
	// fetches the image if that is missing.
	Create(ctx context.Context, blueprint Blueprint) (id string, err error)
	// Rejoin restores our way to a container that an earlier process made.
	Rejoin(ctx context.Context, name string) error
	// Log returns the end of what the container has printed: at least its last [LogLines] lines, if they are short.
	Log(ctx context.Context, name string) (Output, error)
	// Remove ends and deletes all that was made under name, which may be nothing.
	Remove(ctx context.Context, name string) error
	// Made returns every name that has something left of it.
	Made(ctx context.Context, installation string) ([]string, error)
}

// Blueprint describes a container to make.
type Blueprint struct {
	config.Container
	Name   string
	Labels map[string]string
	// Dirs has the local directory for each volume, by its name.
	Dirs map[string]string
	// Gate, if set, holds the app back after the container has started.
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

// HealthcheckFrom reads Docker's and Compose's form of a health check, with their defaults.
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
