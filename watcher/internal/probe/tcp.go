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
	// relayWait is how long a relay gets to find the app absent and hang up.
	relayWait = 100 * time.Millisecond
	// replyWait is how long a database gets to say that it is still starting.
	replyWait = time.Second

	postgresPort = 5432
	redisPort    = 6379
)

// greeting is how to ask a server that listens before it is ready.
type greeting struct {
	ask      []byte
	notReady string // a part of the reply
}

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

func (p *Probe) tryTCP(ctx context.Context) error {
	conn, err := p.dial(ctx, "tcp")
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()

	if g, known := greetingFor(p.Route.Port); known && !p.PortOnly {
		if _, err := conn.Write(g.ask); err != nil {
			return err
		}
		reply, err := listen(conn, replyWait)
		if bytes.Contains(reply, []byte(g.notReady)) {
			return errors.New("the database is still starting")
		} else if p.Address.Relayed {
			return err
		}
		return nil
	}
	if p.Address.Relayed {
		_, err = listen(conn, relayWait)
	}
	return err
}

// listen returns what arrives first on conn. Silence is no error.
func listen(conn net.Conn, wait time.Duration) ([]byte, error) {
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
