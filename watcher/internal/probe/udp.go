package probe

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"dormouse/internal/syncx"
)

// Linux sends one host a burst of six ICMP errors, then one a second. Past
// that a closed port is silent, like an open one, so probes stay under it.
const (
	firstDatagramPause = 40 * time.Millisecond
	maxDatagramPause   = 1100 * time.Millisecond
	maxDatagramDoubles = 5
	refusalWait        = 50 * time.Millisecond
)

// tryUDP finds out whether the port is open, which no datagram confirms.
func (p *Probe) tryUDP(ctx context.Context) error {
	if p.PID != 0 && !p.Address.Relayed {
		if bound, err := udpBound(p.PID, p.Address.Port); err == nil && bound {
			return nil
		} else if err == nil {
			return errors.New("nothing is bound to it")
		}
	}

	if p.datagrams > 0 {
		if err := syncx.Sleep(ctx, min(firstDatagramPause<<min(p.datagrams-1, maxDatagramDoubles), maxDatagramPause)); err != nil {
			return err
		}
	}
	p.datagrams++
	conn, err := p.dial(ctx, "udp")
	if err != nil {
		return err
	}
	defer conn.Close()
	if _, err := conn.Write(nil); err != nil {
		return err
	}
	_, err = listen(conn, refusalWait)
	return err
}

// udpBound looks for port in the socket tables of pid's network namespace.
func udpBound(pid int, port uint16) (bool, error) {
	v4, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/udp", pid))
	if err != nil {
		return false, err
	}
	v6, _ := os.ReadFile(fmt.Sprintf("/proc/%d/net/udp6", pid)) // absent without IPv6
	suffix := fmt.Sprintf(":%04X", port)
	for line := range strings.Lines(string(v4) + string(v6)) {
		if fields := strings.Fields(line); len(fields) > 1 && strings.HasSuffix(fields[1], suffix) {
			return true, nil
		}
	}
	return false, nil
}
