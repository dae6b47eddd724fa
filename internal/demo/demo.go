// Package demo runs the real server on loopback, in front of a sample app.
package demo

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"time"

	"dormouse/config"
	"dormouse/internal/api"
	"dormouse/internal/server"
	"dormouse/watcher"
)

// AppCommand is the hidden command by which the binary runs [App].
const AppCommand = "demo-app"

const (
	idleTimeout   = 5 * time.Second
	preferredPort = 8080
)

// Run serves the demo on address, or on a free port if that is empty, and
// narrates it to out until ctx ends.
func Run(ctx context.Context, address string, out io.Writer) error {
	data, err := os.MkdirTemp("", "dormouse-demo-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(data)
	settings, err := newSettings(ctx, address, data)
	if err != nil {
		return err
	}
	token := rand.Text()
	s, err := server.Start(ctx, settings, token, slog.New(slog.DiscardHandler))
	if err != nil {
		return err
	}

	fmt.Fprintf(out, `dormouse is in front of a small app, which is asleep. Wake it either way:

  in a browser   http://localhost:%[1]d/
  in a terminal  curl http://localhost:%[1]d/

The app takes %[2]s to boot, and sleeps after %[3]s without a visitor. Ctrl-C ends the demo.

`, portOf(s.HTTP), bootTime, idleTimeout)
	s.Subscribe(func(e watcher.Event) { narrate(out, e) })

	// A server leaves its services running, but the demo must leave nothing.
	serving, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	defer context.AfterFunc(ctx, func() {
		defer stop()
		// If it is busy, it ends by itself when it finds us gone.
		_, _ = api.Client{Address: s.Admin.String(), Token: token}.Sleep(serving, "hello")
	})()
	return s.Wait(serving)
}

func newSettings(ctx context.Context, address, data string) (config.Server, error) {
	settings := config.DefaultServer()
	self, err := os.Executable()
	if err != nil {
		return settings, err
	}
	appPort, err := freePort(ctx, 0)
	if err != nil {
		return settings, err
	}
	if address == "" {
		port, _ := freePort(ctx, preferredPort) // if it is taken, 0 picks another
		address = fmt.Sprintf("127.0.0.1:%d", port)
	}

	app := config.Process{Service: config.Service{Name: "hello", Sleep: settings.Defaults}, Command: []string{self, AppCommand}}
	app.Sleep.IdleTimeout = idleTimeout
	for _, alias := range []string{"localhost", "127.0.0.1", "hello"} {
		app.Routes = append(app.Routes, config.Route{Alias: alias, Scheme: config.HTTP, Port: appPort})
	}
	settings.HTTP, settings.Admin, settings.Data = address, "127.0.0.1:0", data
	settings.Docker.Enabled, settings.DrainTimeout = false, time.Second
	settings.Processes = []config.Process{app}
	return settings, nil
}

func freePort(ctx context.Context, wanted uint16) (uint16, error) {
	l, err := new(net.ListenConfig).Listen(ctx, "tcp", fmt.Sprintf("127.0.0.1:%d", wanted))
	if err != nil {
		return 0, err
	}
	defer l.Close()
	return portOf(l.Addr()), nil
}

func portOf(address net.Addr) uint16 { return netip.MustParseAddrPort(address.String()).Port() }

func narrate(out io.Writer, e watcher.Event) {
	var story string
	switch e.Type {
	case watcher.EventStarting:
		story = "A request came in. Holding it, and waking the app."
	case watcher.EventReady:
		story = fmt.Sprintf("The app is awake after %.1fs, and the request goes through.", e.Took.Seconds())
	case watcher.EventStopping:
		story = "Putting the app to sleep: " + e.Message + "."
	case watcher.EventNapping:
		story = "The app is asleep. Its process is gone until the next request."
	case watcher.EventError, watcher.EventTrouble:
		story = "Something went wrong: " + e.Err.Error()
	default:
		return
	}
	fmt.Fprintln(out, e.Time.Format(time.TimeOnly), "", story)
}
