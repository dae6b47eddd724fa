package probe

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"net"
	"time"
)

const (
	// relayWait is how long a relay, such as Docker's port proxy, gets to find that the app does not listen, and to hang up.
	relayWait = 100 * time.Millisecond
	// replyWait is how long a database gets to say that it is still starting.
	replyWait = time.Second

	postgresPort = 5432
	redisPort    = 6379
)

// greetingFor returns a request for the database that usually listens on port, and a part of its reply while it is
// still starting. Both are empty unless that database is known to listen before it is ready.
func greetingFor(port uint16) (request []byte, notReady string) {
	switch port {
	case postgresPort:
		// A StartupMessage of protocol 3.0. SQLSTATE 57P03 is cannot_connect_now.
		const body = "\x00\x03\x00\x00user\x00" + UserAgent + "\x00\x00"
		return append(binary.BigEndian.AppendUint32(nil, uint32(4+len(body))), body...), "\x00C57P03\x00"
	case redisPort:
		return []byte("PING\r\n"), "-LOADING"
	}
	return nil, ""
}

// tryTCP returns nil if the app accepts a connection. A known database must also not
// reply that it is still starting, and a relay must not hang up.
func (p *Probe) tryTCP(ctx context.Context) error {
	conn, err := p.dial(ctx, "tcp")
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()

	if request, notReady := greetingFor(p.Route.Port); request != nil && !p.PortOnly {
		if _, err := conn.Write(request); err != nil {
			return err
		}
		reply, err := readReply(conn, replyWait)
		if bytes.Contains(reply, []byte(notReady)) {
			return errors.New("the database is still starting")
		} else if p.Address.Relayed {
			return err
		}
		return nil
	}
	if p.Address.Relayed {
		_, err = readReply(conn, relayWait)
	}
	return err
}

// readReply returns the first bytes that arrive on conn within wait. It is not an error if none arrive.
func readReply(conn net.Conn, wait time.Duration) ([]byte, error) {
	if err := conn.SetReadDeadline(time.Now().Add(wait)); err != nil {
		return nil, err
	}
	reply := make([]byte, 512)
	n, err := conn.Read(reply)
	if isTimeout(err) {
		err = nil
	}
	return reply[:n], err
}
