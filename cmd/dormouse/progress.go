package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"dormouse/internal/api"
)

const (
	progressInterval = 250 * time.Millisecond
	barWidth         = 24
	widestText       = "download  [] 100%  1023 MiB of 1023 MiB"
)

// gauge says how far a transfer has come, or returns nil while there is none.
type gauge func(context.Context) *api.Transfer

// showProgress draws a bar on a terminal, until the function that it returns is called.
func showProgress(cmd *cobra.Command, read gauge) (stop func()) {
	screen, ok := cmd.ErrOrStderr().(*os.File)
	if !ok || !term.IsTerminal(int(screen.Fd())) {
		return func() {}
	}
	const clearLine = "\r\x1b[K"
	ctx, cancel := context.WithCancel(cmd.Context())
	var drawing sync.WaitGroup
	drawing.Go(func() {
		for drawn := false; ; {
			select {
			case <-time.After(progressInterval):
			case <-ctx.Done():
				if drawn {
					fmt.Fprint(screen, clearLine)
				}
				return
			}
			if t := read(ctx); t != nil {
				fmt.Fprint(screen, clearLine, bar(*t, columns(screen)))
				drawn = true
			}
		}
	})
	return func() {
		cancel()
		drawing.Wait()
	}
}

func columns(screen *os.File) int {
	if width, _, err := term.GetSize(int(screen.Fd())); err == nil && width > 0 {
		return width
	}
	return 80
}

// bar stays short of the last column: a line that wraps cannot be drawn over.
func bar(t api.Transfer, columns int) string {
	line := fmt.Sprintf("%s  %s", t.Direction, size(t.DoneBytes))
	if t.TotalBytes > 0 {
		share, filled := min(1, float64(t.DoneBytes)/float64(t.TotalBytes)), ""
		if width := min(barWidth, columns-len(widestText)-1); width > 0 {
			filled = fmt.Sprintf("[%-*s] ", width, strings.Repeat("=", int(share*float64(width))))
		}
		line = fmt.Sprintf("%s  %s%3d%%  %s of %s", t.Direction, filled, int(100*share), size(t.DoneBytes), size(t.TotalBytes))
	}
	return line[:min(len(line), columns-1)]
}

// sinkTransfer follows what the server moves to or from a tenant's sink.
func sinkTransfer(client api.TenantClient) gauge {
	return func(ctx context.Context) *api.Transfer {
		if t, err := client.Status(ctx); err == nil && t.SyncStatus != nil {
			return t.SyncStatus.Transfer
		}
		return nil
	}
}

// meter counts what is read through it.
type meter struct {
	io.Reader
	api.Transfer
	done atomic.Int64
}

func (m *meter) Read(p []byte) (int, error) {
	n, err := m.Reader.Read(p)
	m.done.Add(int64(n))
	return n, err
}

func (m *meter) gauge(context.Context) *api.Transfer {
	t := m.Transfer
	t.DoneBytes = m.done.Load()
	return &t
}
