package proxy

import (
	"context"
	"errors"
	"io"
	"net"
	"time"
)

func (p *Proxy) listenTCP(key listenKey) (closeListener func(), err error) {
	l, err := new(net.ListenConfig).Listen(p.alive, "tcp", key.address)
	if err != nil {
		return nil, err
	}
	p.working.Go(func() {
		for {
			client, err := l.Accept()
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err != nil {
				p.log.Warn("cannot accept a connection", "listen", key.address, "error", err)
				time.Sleep(acceptPause)
				continue
			}
			p.working.Go(func() { p.serveTCP(key, client) })
		}
	})
	return func() { l.Close() }, nil
}

// serveTCP owns client. During a wake, what it sends waits in the kernel's buffer.
func (p *Proxy) serveTCP(key listenKey, client net.Conn) {
	defer client.Close()
	app, err := p.connect(p.alive, key, addrOf(client.RemoteAddr().String()))
	if err != nil {
		return
	}
	defer app.end()
	cut := func() {
		client.Close()
		app.Close()
	}
	defer context.AfterFunc(p.alive, cut)()

	near := client
	if limit := app.route.MaxSilence; limit > 0 {
		watched := watchSilence(client, limit, cut)
		defer watched.Close()
		near = watched
	}
	sent := make(chan struct{})
	go func() {
		defer close(sent)
		relay(app.Conn, near, cut)
	}()
	relay(near, app.Conn, cut)
	<-sent
}

// relay copies one direction, by splice where both ends are plain sockets. A
// clean end is passed on as a half-close, and the other direction goes on.
func relay(to, from net.Conn, cut func()) {
	if _, err := io.Copy(to, from); err != nil || closeWrite(to) != nil {
		cut()
	}
}

func closeWrite(conn net.Conn) error {
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}
