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

// greeting is a message that finds out whether a database is ready, for databases that listen before they are.
type greeting struct {
	request  []byte
	notReady string // a part of the reply of a database that is still starting
}

// greetingFor returns the greeting for the database that usually listens on port, if there is one.
func greetingFor(port uint16) (greeting, bool) {
	switch port {
	case postgresPort:
		// A StartupMessage of protocol 3.0. SQLSTATE 57P03 is cannot_connect_now.
		const body = "\x00\x03\x00\x00user\x00" + UserAgent + "\x00\x00"
		return greeting{append(binary.BigEndian.AppendUint32(nil, uint32(4+len(body))), body...), "\x00C57P03\x00"}, true
	case redisPort:
		return greeting{[]byte("PING\r\n"), "-LOADING"}, true
	}
	return greeting{}, false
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

	if g, known := greetingFor(p.Route.Port); known && !p.PortOnly {
		if _, err := conn.Write(g.request); err != nil {
			return err
		}
		reply, err := readReply(conn, replyWait)
		if bytes.Contains(reply, []byte(g.notReady)) {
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
