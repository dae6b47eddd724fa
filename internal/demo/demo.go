// Package demo runs the real server on loopback, in front of a sample app.
package demo

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"dormouse/config"
	"dormouse/internal/event"
	"dormouse/internal/server"
	"dormouse/watcher"
)

// AppCommand is the hidden command by which the binary runs [App].
const AppCommand = "demo-app"

const (
	idleTimeout   = 5 * time.Second
	preferredPort = 8080
)

// notes is the demo's workload file, without the command, which prepareSettings appends.
const notes = `provider: process
route: {host: "{tenant}.notes.localhost", tenants: any}
pool: {min_size: 2, warm: running, idle_timeout: 20s, affinity_ttl: 10s}
sleep: {idle_timeout: 5s}
`

// Run serves the demo, and prints instructions and events to out, until ctx ends. An empty address
// means preferredPort, or any free port if that is taken. data is the data directory, which has the
// tenants' notes. If another demo is using it, a temporary one is used instead.
func Run(ctx context.Context, address, data string, out io.Writer) error {
	workloads, err := os.MkdirTemp("", "dormouse-demo-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(workloads)
	settings, err := prepareSettings(ctx, address, data, workloads)
	if err != nil {
		return err
	}
	options := server.Options{Log: slog.New(slog.DiscardHandler)}
	s, err := server.Start(ctx, settings, options)
	if errors.Is(err, server.ErrInUse) {
		fmt.Fprint(out, "Another demo is running, so this one's notes will not outlast it.\n\n")
		settings.Data = filepath.Join(workloads, "data")
		s, err = server.Start(ctx, settings, options)
	}
	if err != nil {
		return err
	}
	admin, err := server.Client(settings, "", "")
	if err != nil {
		return err
	}

	fmt.Fprintf(out, `dormouse is in front of a small app, which is asleep. Wake it either way:

  in a browser   http://localhost:%[1]d/
  in a terminal  curl http://localhost:%[1]d/

The app takes %[2]s to boot, and sleeps after %[3]s without a visitor.

Each name under notes.localhost is a tenant, with a process and a note of its own.
The note outlasts sleep, release, and this demo:

  http://acme.notes.localhost:%[1]d/
  http://globex.notes.localhost:%[1]d/

The dashboard shows all of this as it happens. This link signs you in:

  %[5]s

Ctrl-C ends the demo. Its files are in %[4]s.

`, portOf(s.HTTP), bootTime, idleTimeout, settings.Data, admin.DashboardURL())
	s.Subscribe(func(e watcher.Event) { printEvent(out, e) })

	// A server leaves its services running at shutdown, so the demo first puts its app to sleep.
	serving, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	defer context.AfterFunc(ctx, func() {
		defer stop()
		// If the app is busy this fails, and the app exits when it sees that its parent has.
		_, _ = admin.Sleep(serving, "hello")
	})()
	return s.Wait(serving)
}

// prepareSettings returns the demo's server settings, with a free port for its app, and one for HTTP
// if address is empty. It also writes the demo's workload file into the folder workloads.
func prepareSettings(ctx context.Context, address, data, workloads string) (config.Server, error) {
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
	settings.HTTP, settings.Admin = address, "127.0.0.1:0"
	settings.Data, settings.Workloads = data, workloads
	settings.Docker.Enabled = false
	settings.DrainTimeout, settings.DrainOnExit = time.Second, true
	settings.Processes = []config.Process{app}
	settings.BackupInterval = 0
	command, err := json.Marshal(app.Command) // JSON is YAML too
	if err != nil {
		return settings, err
	}
	return settings, os.WriteFile(filepath.Join(workloads, "notes.yaml"), fmt.Appendf(nil, "%scommand: %s\n", notes, command), 0o600)
}

// freePort returns wanted if that loopback port is free, and otherwise an error. If wanted is 0, it returns any free port.
func freePort(ctx context.Context, wanted uint16) (uint16, error) {
	l, err := new(net.ListenConfig).Listen(ctx, "tcp", fmt.Sprintf("127.0.0.1:%d", wanted))
	if err != nil {
		return 0, err
	}
	defer l.Close()
	return portOf(l.Addr()), nil
}

func portOf(address net.Addr) uint16 { return address.(*net.TCPAddr).AddrPort().Port() }

// printEvent prints a sentence about a claim, release, wake, sleep or failure
// of one of the demo's apps. It ignores other events.
func printEvent(out io.Writer, e watcher.Event) {
	who := "The app"
	if name, _, isTenant := strings.Cut(e.Service, "@"); isTenant {
		who = name + "'s app"
	} else if e.Service != "hello" {
		return // a pool is warming up
	}
	var message string
	switch e.Type {
	case event.Claimed:
		message = who + " is claimed, with its files in place: it " + e.Message + "."
	case event.Released:
		message = who + " is released, and its note is kept."
	case watcher.EventStarting:
		message = who + " is wanted. Holding the request, and waking it."
	case watcher.EventReady:
		message = fmt.Sprintf("%s is awake after %.1fs, and the request goes through.", who, e.Took.Seconds())
	case watcher.EventNapping:
		message = who + " is asleep. Its process is gone until the next request."
	case watcher.EventError, watcher.EventTrouble:
		message = "Something went wrong: " + e.Err.Error()
	default:
		return
	}
	fmt.Fprintln(out, e.Time.Format(time.TimeOnly), "", message)
}
