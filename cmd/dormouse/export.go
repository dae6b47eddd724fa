package main

import (
	"cmp"
	"compress/gzip"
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
)

// exported is what an export has written.
type exported struct {
	SnapshotID string `json:"snapshotId"`
	Path       string `json:"path"`
}

func exportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "export TENANT DIRECTORY|FILE.tar|FILE.tar.gz|-", Short: "Write a tenant's state as plain files, or as a tar file", Args: arguments(2, 2),
	}
	id := cmd.Flags().String("snapshot", "", "the snapshot's `id` (default: one of the state as it is now)")
	return asTenantClient(cmd, func(client api.TenantClient, out printer, rest []string) error {
		target := rest[0]
		if err := checkTarget(target); err != nil {
			return err
		}
		stop := showProgress(cmd, sinkTransfer(client))
		content, err := client.Export(cmd.Context(), *id)
		if stop(); err != nil {
			return err
		}
		defer content.Close()
		m := &meter{Reader: content, Transfer: api.Transfer{Direction: "export", TotalBytes: content.Size}}
		stop = showProgress(cmd, m.gauge)
		err = save(m, target, out, cmd.ErrOrStderr())
		if stop(); err != nil || target == "-" {
			return err
		}
		return show(out, exported{content.Snapshot, target}, func() { fmt.Fprintf(out, "Wrote the snapshot %s to %s.\n", content.Snapshot, target) })
	})
}

func endsIn(name string, endings ...string) bool {
	return slices.ContainsFunc(endings, func(ending string) bool { return strings.HasSuffix(strings.ToLower(name), ending) })
}

func isTarFile(name string) bool { return endsIn(name, ".tar", ".tar.gz", ".tgz") }

// checkTarget refuses what it can before the server is made to take a snapshot.
func checkTarget(target string) error {
	switch {
	case target == "-" && term.IsTerminal(int(os.Stdout.Fd())):
		return errors.New("a tar stream is not for a terminal; name a directory or a file, or pipe it on")
	case target == "-":
		return nil
	case !isTarFile(target) && endsIn(target, ".zip", ".7z", ".gz", ".bz2", ".xz", ".zst"):
		return fmt.Errorf("%s is not a kind of archive that dormouse writes; name a .tar or .tar.gz file, or write to - and pipe it on", target)
	}
	if info, err := os.Stat(target); err == nil {
		if entries, _ := os.ReadDir(target); !info.IsDir() || isTarFile(target) || len(entries) > 0 { // one that cannot be read fails later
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

func save(content io.Reader, target string, stdout, stderr io.Writer) error {
	switch {
	case target == "-":
		_, err := io.Copy(stdout, content)
		return err
	case isTarFile(target):
		return saveFile(content, target, !endsIn(target, ".tar"))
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

// saveFile leaves all of the file or none.
func saveFile(content io.Reader, target string, zipped bool) error {
	file, err := os.CreateTemp(filepath.Dir(target), ".dormouse-export-")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	if zipped {
		zipper := gzip.NewWriter(file)
		_, err = io.Copy(zipper, content)
		err = cmp.Or(err, zipper.Close())
	} else {
		_, err = io.Copy(file, content)
	}
	if err := cmp.Or(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), target)
}
