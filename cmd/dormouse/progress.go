package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"dormouse/internal/api"
	"dormouse/internal/syncx"
)

const (
	progressInterval = 250 * time.Millisecond
	barWidth         = 24
	// widestText is the longest line, without the inside of its bar.
	widestText = "download  [] 100%  1023 MiB of 1023 MiB"
)

// progressFunc returns how far a transfer has come, or nil while none is under way.
type progressFunc func(context.Context) *api.Transfer

// showProgress keeps a progress bar on standard error up to date from read, until stop is called,
// which erases it. It draws nothing unless standard error is a terminal.
func showProgress(cmd *cobra.Command, read progressFunc) (stop func()) {
	screen, ok := cmd.ErrOrStderr().(*os.File)
	if !ok || !term.IsTerminal(int(screen.Fd())) {
		return func() {}
	}
	const clearLine = "\r\x1b[K"
	drawing := syncx.NewGroup(cmd.Context())
	context.AfterFunc(cmd.Context(), drawing.Cancel)
	drawing.Go(func() {
		drawn := false
		for syncx.Sleep(drawing.Context(), progressInterval) == nil {
			if t := read(drawing.Context()); t != nil {
				fmt.Fprint(screen, clearLine, progressLine(*t, terminalWidth(screen)))
				drawn = true
			}
		}
		if drawn {
			fmt.Fprint(screen, clearLine)
		}
	})
	return drawing.Close
}

// terminalWidth returns the width of a terminal, or 80 if that is unknown.
func terminalWidth(screen *os.File) int {
	if width, _, err := term.GetSize(int(screen.Fd())); err == nil && width > 0 {
		return width
	}
	return 80
}

// progressLine returns the line that shows a transfer's progress, with a percentage and, if there is room, a bar
// where the total is known. It stops short of the last column, because a line that wraps cannot be drawn over.
func progressLine(t api.Transfer, columns int) string {
	line := fmt.Sprintf("%s  %s", t.Direction, formatBytes(t.DoneBytes))
	if t.TotalBytes > 0 {
		share, filled := min(1, float64(t.DoneBytes)/float64(t.TotalBytes)), ""
		if width := min(barWidth, columns-len(widestText)-1); width > 0 {
			filled = fmt.Sprintf("[%-*s] ", width, strings.Repeat("=", int(share*float64(width))))
		}
		line = fmt.Sprintf("%s  %s%3d%%  %s of %s", t.Direction, filled, int(100*share), formatBytes(t.DoneBytes), formatBytes(t.TotalBytes))
	}
	return line[:min(len(line), columns-1)]
}

// sinkProgress returns a function that asks the server how far its upload to, or download from, a tenant's sink has come.
func sinkProgress(client api.TenantClient) progressFunc {
	return func(ctx context.Context) *api.Transfer {
		if t, err := client.Status(ctx); err == nil && t.SyncStatus != nil {
			return t.SyncStatus.Transfer
		}
		return nil
	}
}

// countingReader is a reader that counts the bytes read through it, for a progress bar.
type countingReader struct {
	io.Reader
	api.Transfer
	done atomic.Int64
}

func (c *countingReader) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	c.done.Add(int64(n))
	return n, err
}

// progress is a [progressFunc] that reports how much has been read.
func (c *countingReader) progress(context.Context) *api.Transfer {
	t := c.Transfer
	t.DoneBytes = c.done.Load()
	return &t
}
