package main

import (
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"dormouse/internal/api"
	"dormouse/internal/archive"
	"dormouse/internal/durable"
)

// exportResult is the result of "dormouse tenant export".
type exportResult struct {
	SnapshotID string `json:"snapshotId"`
	Path       string `json:"path"`
}

func exportCommand() *cobra.Command {
	cmd := newCommand("export TENANT DIRECTORY|FILE.tar|FILE.tar.gz|-", "Write a tenant's state as plain files, or as a tar file")
	id := cmd.Flags().String("snapshot", "", "the snapshot's `id` (default: one of the state as it is now)")
	return asTenantClient(cmd, func(ctx context.Context, client api.TenantClient, out printer, rest []string) error {
		target := rest[0]
		if err := checkExportTarget(target); err != nil {
			return err
		}
		stop := showProgress(cmd, sinkProgress(client))
		content, err := client.Export(ctx, *id)
		stop()
		if err != nil {
			return err
		}
		defer content.Close()
		counter := &countingReader{Reader: content, Transfer: api.Transfer{Direction: "export", TotalBytes: content.Size}}
		stop = showProgress(cmd, counter.progress)
		err = writeExport(counter, target, out, cmd.ErrOrStderr())
		stop()
		if err != nil || target == "-" {
			return err
		}
		return printResult(out, exportResult{content.Snapshot, target}, func() { fmt.Fprintf(out, "Wrote the snapshot %s to %s.\n", content.Snapshot, target) })
	})
}

// hasExtension reports whether name, in lower case, ends in any of endings.
func hasExtension(name string, endings ...string) bool {
	return slices.ContainsFunc(endings, func(ending string) bool { return strings.HasSuffix(strings.ToLower(name), ending) })
}

// isTarFile reports whether name has the extension of a tar file, compressed or not.
func isTarFile(name string) bool { return hasExtension(name, ".tar", ".tar.gz", ".tgz") }

// checkExportTarget returns an error if an export should not be written to target: "-" on a terminal, an archive other
// than tar, anything that exists apart from an empty directory to unpack into, or a tar file in a missing directory.
func checkExportTarget(target string) error {
	switch {
	case target == "-" && term.IsTerminal(int(os.Stdout.Fd())):
		return errors.New("a tar stream is not for a terminal; name a directory or a file, or pipe it on")
	case target == "-":
		return nil
	case !isTarFile(target) && hasExtension(target, ".zip", ".7z", ".gz", ".bz2", ".xz", ".zst"):
		return fmt.Errorf("%s is not a kind of archive that dormouse writes; name a .tar or .tar.gz file, or write to - and pipe it on", target)
	}
	if info, err := os.Stat(target); err == nil {
		if entries, _ := os.ReadDir(target); !info.IsDir() || isTarFile(target) || len(entries) > 0 { // a directory that cannot be read fails later
			return fmt.Errorf("%s exists, and nothing is written over; name a new file, or an empty directory", target)
		}
	} else if !errors.Is(err, os.ErrNotExist) {
		return err
	}
	if _, err := os.Stat(filepath.Dir(target)); err != nil && isTarFile(target) {
		return fmt.Errorf("there is no directory %s to write %s in; make it first", filepath.Dir(target), filepath.Base(target))
	}
	return nil
}

// writeExport writes a tar stream to target: to stdout for "-", to a file for the name of a tar file,
// with gzip unless that ends in .tar, and otherwise unpacked into a directory, which it creates if need
// be. It reports on stderr how many unpacked files lack attributes that only root may set.
func writeExport(content io.Reader, target string, stdout, stderr io.Writer) error {
	switch {
	case target == "-":
		return copyTo(stdout, content, false)
	case isTarFile(target):
		return writeTarFile(content, target, !hasExtension(target, ".tar"))
	}
	if err := os.MkdirAll(target, 0o700); err != nil {
		return err
	}
	unprivileged, err := archive.Unpack(content, target)
	if err != nil {
		return fmt.Errorf("%w; %s has only a part, but a .tar file can hold all", err, target)
	}
	if unprivileged > 0 {
		fmt.Fprintf(stderr, "%d written without setuid or setgid bits, capabilities or other attributes that only root may set; a .tar file has them.\n", unprivileged)
	}
	return nil
}

// writeTarFile writes content to the file target, compressed if zipped is set. After a failure no part of the file is left.
func writeTarFile(content io.Reader, target string, zipped bool) error {
	file, err := os.CreateTemp(filepath.Dir(target), ".dormouse-export-")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	defer file.Close()
	if err := copyTo(file, content, zipped); err != nil {
		return err
	}
	if err := durable.SyncAndClose(file); err != nil {
		return err
	}
	return os.Rename(file.Name(), target)
}

// copyTo copies content to w, and compresses it with gzip if zipped is set.
func copyTo(w io.Writer, content io.Reader, zipped bool) error {
	if !zipped {
		_, err := io.Copy(w, content)
		return err
	}
	zipper := gzip.NewWriter(w)
	if _, err := io.Copy(zipper, content); err != nil {
		return err
	}
	return zipper.Close()
}
