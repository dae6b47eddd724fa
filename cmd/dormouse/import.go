package main

import (
	"archive/tar"
	"bufio"
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"dormouse/internal/api"
	"dormouse/internal/archive"
)

func importCommand() *cobra.Command {
	cmd := newCommand("import TENANT DIRECTORY|FILE.tar|FILE.tar.gz|-", "Put files into a tenant's state")
	cmd.Long = `Put files into a tenant's state, whether or not it has a container. A new
tenant is made. Nothing is removed.

Where the tenant has changed a file too, it keeps its own, and the imported one
is put beside it as NAME.conflict-XXXXXXXX.EXT.`
	overwrite := cmd.Flags().Bool("overwrite", false, "replace files that the tenant has changed too")
	call := func(client api.TenantClient, ctx context.Context, source string) (api.Imported, error) {
		file, total, err := openImportSource(source, cmd.InOrStdin())
		if err != nil {
			return api.Imported{}, err
		}
		defer file.Close()
		counter := &countingReader{Reader: file, Transfer: api.Transfer{Direction: "import", TotalBytes: total}}
		content, err := gunzipIfNeeded(counter)
		if err == nil {
			content, err = checkTar(content)
		}
		if err != nil {
			return api.Imported{}, fmt.Errorf("read %s: %w", source, err)
		}
		defer showProgress(cmd, counter.progress)()
		return client.Import(ctx, content, *overwrite)
	}
	return asTenantClient(cmd, callWithArg(call, printImported))
}

// openImportSource opens what is to be imported: stdin for "-", unless that is a terminal, a file, or a
// directory, which it packs as a tar stream. It also returns the approximate length, or 0 if that is unknown.
func openImportSource(name string, stdin io.Reader) (io.ReadCloser, int64, error) {
	if name == "-" {
		if file, ok := stdin.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
			return nil, 0, errors.New("a terminal gives no tar stream; name a directory or a file, or pipe one in")
		}
		return io.NopCloser(stdin), 0, nil
	}
	info, err := os.Stat(name)
	if err != nil {
		return nil, 0, fmt.Errorf("%w; name a directory or a tar file", err)
	}
	if !info.IsDir() {
		file, err := os.Open(name)
		return file, info.Size(), err
	}
	total, err := archive.Size(name)
	if err != nil {
		return nil, 0, err
	}
	r, w := io.Pipe()
	go func() { w.CloseWithError(archive.Pack(w, name)) }() // closing r ends this goroutine
	return r, total, nil
}

// gunzipIfNeeded returns a reader that decompresses r if r is in gzip format, and otherwise gives the same bytes as r.
func gunzipIfNeeded(r io.Reader) (io.Reader, error) {
	buffered := bufio.NewReaderSize(r, 1<<20)
	if magic, _ := buffered.Peek(2); string(magic) == "\x1f\x8b" { // a failure shows at the next read
		return gzip.NewReader(buffered)
	}
	return buffered, nil
}

// checkTar returns an error unless r begins like a tar stream, so that a wrong file creates no tenant.
// The returned reader gives the whole stream, including the header that was read.
func checkTar(r io.Reader) (io.Reader, error) {
	var seen bytes.Buffer
	_, err := tar.NewReader(io.TeeReader(r, &seen)).Next()
	switch {
	case errors.Is(err, io.EOF) && seen.Len() == 0:
		return nil, errors.New("it is empty")
	case errors.Is(err, tar.ErrHeader), errors.Is(err, io.ErrUnexpectedEOF):
		return nil, errors.New(`it is not a .tar or .tar.gz file; name one, or a directory, or put in a single file with "dormouse tenant write"`)
	case err != nil && !errors.Is(err, io.EOF):
		return nil, err
	}
	return io.MultiReader(&seen, r), nil
}

// printImported prints how many files an import wrote and skipped, and lists its conflicts.
func printImported(out printer, result api.Imported) {
	fmt.Fprintf(out, "%d written (%s), %d unchanged", result.Written, formatBytes(result.WrittenBytes), result.Unchanged)
	if result.Skipped > 0 {
		fmt.Fprintf(out, ", %d skipped as devices or FIFOs", result.Skipped)
	}
	fmt.Fprintln(out, ".")
	if result.Unprivileged > 0 {
		fmt.Fprintf(out, "%d written without setuid or setgid bits, capabilities or other attributes that only root may set.\n", result.Unprivileged)
	}
	if len(result.Conflicts) > 0 {
		fmt.Fprintln(out, "The tenant has its own version of some, so yours are beside them; --overwrite replaces instead:")
	}
	for _, name := range result.Conflicts {
		fmt.Fprintln(out, " ", stripControls(name))
	}
}
