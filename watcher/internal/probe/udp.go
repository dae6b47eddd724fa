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

// Linux sends one host a burst of six ICMP errors, then one a second. Past that
// rate a closed port is silent, like an open port, so probes stay under it.
const (
	firstDatagramInterval = 40 * time.Millisecond
	maxDatagramInterval   = 1100 * time.Millisecond
	refusalWait           = 50 * time.Millisecond
)

// tryUDP returns nil if the app's UDP port is open. It reads the container's socket tables if it can. Otherwise it sends an empty
// datagram, after a pause that grows with each try, and takes the port for open unless that is refused within refusalWait.
func (p *Probe) tryUDP(ctx context.Context) error {
	if p.PID != 0 && !p.Address.Relayed {
		if bound, err := udpBound(p.PID, p.Address.Port); err == nil && bound {
			return nil
		} else if err == nil {
			return errors.New("nothing is bound to it")
		}
	}

	if p.datagramsSent > 0 {
		if err := syncx.Sleep(ctx, syncx.Backoff(firstDatagramInterval, maxDatagramInterval, p.datagramsSent-1)); err != nil {
			return err
		}
	}
	p.datagramsSent++
	conn, err := p.dial(ctx, "udp")
	if err != nil {
		return err
	}
	defer conn.Close()
	if _, err := conn.Write(nil); err != nil {
		return err
	}
	_, err = readReply(conn, refusalWait)
	return err
}

// udpBound reports whether a UDP socket is bound to port in the network namespace of the process pid.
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
