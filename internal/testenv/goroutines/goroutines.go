// Package goroutines lets a test see the goroutines of a server that it has
// started. A build of dormouse that imports it reports them when it runs "serve".
//
// The metric go_goroutines is no use for finding a leak. It includes the
// scrape's own goroutines, of which there are more or fewer each time.
package goroutines

import (
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"runtime/pprof"
)

// Profile is a process's goroutines at one instant.
type Profile struct {
	Count int
	// Stacks has each distinct stack, with the number of goroutines that have it.
	Stacks string
}

// socket returns the name of a process's abstract Unix socket.
func socket(pid int) string { return fmt.Sprint("@dormouse-test-goroutines-", pid) }

func init() {
	if len(os.Args) > 1 && os.Args[1] == "serve" {
		go func() { panic(serve()) }()
	}
}

// serve answers [Read] until it fails. It starts no goroutine, since that would be counted.
func serve() error {
	listener, err := new(net.ListenConfig).Listen(context.Background(), "unix", socket(os.Getpid()))
	if err != nil {
		return err
	}
	for {
		conn, err := listener.Accept()
		if err != nil {
			return err
		}
		_ = pprof.Lookup("goroutine").WriteTo(conn, 1) // it fails only if the reader has left
		conn.Close()
	}
}

// Read returns the goroutines of the server with the given process id.
func Read(ctx context.Context, pid int) (Profile, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", socket(pid))
	if err != nil {
		return Profile{}, err
	}
	defer conn.Close()
	text, err := io.ReadAll(conn)
	if err != nil {
		return Profile{}, err
	}
	profile := Profile{Stacks: string(text)}
	_, err = fmt.Sscanf(profile.Stacks, "goroutine profile: total %d", &profile.Count)
	return profile, err
}
