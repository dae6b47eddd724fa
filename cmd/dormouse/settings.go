package main

import (
	"errors"
	"io/fs"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"dormouse/config"
)

// defaultFile is the server file that is read, if it exists, when none is named.
const defaultFile = "config/dormouse.yaml"

// override is a setting of the server file that a flag or a variable can replace.
type override struct{ flag, setting, usage string }

// overrides lists the settings that have a flag and an environment variable.
func overrides() []override {
	defaults := config.DefaultServer()
	return []override{
		{"admin", "admin", "`address` of the admin listener (default " + defaults.Admin + ")"},
		{"data", "data", "data `directory` (default " + defaults.Data + ")"},
		{"database", "database", "`URL` of a PostgreSQL database (default SQLite, in the data directory)"},
		{"http", "http", "`address` to serve HTTP on (default " + defaults.HTTP + ")"},
		{"https", "https", "`address` to serve HTTPS on (default :443 if the server file has certificates, else none)"},
		{"peer", "peer", "`address` to listen on for the other nodes of a cluster (default none)"},
		{"peer-advertise", "peer_advertise", "`address` that they dial (default that of --peer, or this machine's with its port)"},
		{"ownership-time", "ownership_time", "`time` that a silent node keeps its tenants (default " + defaults.Cluster.OwnershipTime.String() + ")"},
		{"sablier", "sablier", "`address` to serve Sablier's API on (default none)"},
		{"workloads", "workloads", "`folder` of workload files (default " + defaults.Workloads + ")"},
		{"log-format", "log.format", "log `format`: text or json (default text)"},
		{"log-level", "log.level", "log `level`: debug, info, warn or error (default info)"},
		{"drain-on-exit", "drain_on_exit", ""},
		{"drain-timeout", "drain_timeout", "`time` that open requests get at shutdown (default " + defaults.DrainTimeout.String() + ")"},
	}
}

// addSettingFlags gives cmd the flag --config, and the flag of each override for which wanted returns true.
func addSettingFlags(cmd *cobra.Command, wanted func(flag string) bool) {
	cmd.Flags().String("config", "", "server `file` (default "+defaultFile+", if it exists)")
	for _, o := range overrides() {
		if wanted(o.flag) {
			cmd.Flags().String(o.flag, "", o.usage)
		}
	}
}

// flagOrVariable returns the value of a flag if it was given, or else that of its environment
// variable. source names which of the two it was, for messages.
func flagOrVariable(cmd *cobra.Command, flag string) (value, source string) {
	if f := cmd.Flags().Lookup(flag); f != nil && f.Changed {
		return f.Value.String(), "flag --" + flag
	}
	return os.Getenv(variableFor(flag)), "variable " + variableFor(flag)
}

// variableFor returns the name of a flag's environment variable, such as DORMOUSE_LOG_LEVEL for log-level.
func variableFor(flag string) string {
	return "DORMOUSE_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// configFile returns the path of the server file to read: that of --config or DORMOUSE_CONFIG, else
// defaultFile if it exists, else "".
func configFile(cmd *cobra.Command) string {
	if name, _ := flagOrVariable(cmd, "config"); name != "" {
		return name
	}
	if _, err := os.Stat(defaultFile); errors.Is(err, fs.ErrNotExist) {
		return ""
	}
	return defaultFile
}

// loadSettings reads the server file, or takes the defaults if file is empty. Environment
// variables then override those settings, and flags override both.
func loadSettings(cmd *cobra.Command, file string) (settings config.Server, faults config.Faults) {
	settings = config.DefaultServer()
	if file != "" {
		settings, faults = config.LoadServer(file)
	}
	for _, o := range overrides() {
		if value, source := flagOrVariable(cmd, o.flag); value != "" {
			faults = append(faults, settings.Set(o.setting, value, source)...)
		}
	}
	return settings, faults
}

// adminToken returns the admin token from the environment, or "" if there is none.
func adminToken() string { return strings.TrimSpace(os.Getenv("DORMOUSE_ADMIN_TOKEN")) }
