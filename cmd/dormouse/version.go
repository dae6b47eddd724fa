package main

import (
	"cmp"
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// version is set by the linker, for a release.
var version string

// buildInfo is the result of "dormouse version".
type buildInfo struct {
	Version  string `json:"version"`
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

// currentBuild returns this binary's version, Go version and platform. The version is the
// release's, or else the one that the Go toolchain derived from git.
func currentBuild() buildInfo {
	var derived string
	if info, ok := debug.ReadBuildInfo(); ok {
		derived = info.Main.Version
	}
	return buildInfo{Version: cmp.Or(version, derived, "(devel)"), Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH}
}

func versionCommand() *cobra.Command {
	cmd := newCommand("version", "Print the version")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		out, b := newPrinter(cmd), currentBuild()
		return printResult(out, b, func() { fmt.Fprintln(out, "dormouse", b.Version, b.Go, b.Platform) })
	}
	addJSONFlag(cmd)
	return cmd
}
