package cluster

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"math/big"
	"net"
	"sync"
	"time"

	"dormouse/internal/store"
	"dormouse/internal/syncx"
)

const (
	// greetingTimeout bounds a dial to a peer, with its handshake.
	greetingTimeout = 3 * time.Second
	// maxGreetings bounds the handshakes under way, which anybody who reaches the port can begin.
	maxGreetings = 1024
	acceptPause  = 100 * time.Millisecond
)

// Channel is what a connection between nodes is for. It travels as the TLS
// server name, where no client's request can change it.
type Channel string

// The channels.
const (
	Requests Channel = "requests.dormouse"
	Streams  Channel = "streams.dormouse"
	Admin    Channel = "admin.dormouse"
	Sablier  Channel = "sablier.dormouse"
)

// link is the way between nodes: TLS 1.3, in which both ends prove that they know the database's secret.
type link struct {
	tls      *tls.Config
	channels map[Channel]*channel
}

func newLink(ctx context.Context, db *store.Store) (*link, error) {
	secret, err := db.Secret(ctx, "peer", rand.Text()+rand.Text())
	if err != nil {
		return nil, err
	}
	l := &link{channels: map[Channel]*channel{}}
	// Dates that no clock can fall outside: it is the key that is trusted.
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotBefore: time.Unix(0, 0), NotAfter: time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)}
	for _, name := range []Channel{Requests, Streams, Admin, Sablier} {
		open, shut := context.WithCancel(context.Background())
		l.channels[name] = &channel{conns: make(chan net.Conn), open: open, shut: shut}
		template.DNSNames = append(template.DNSNames, string(name))
	}
	seed := sha256.Sum256([]byte(secret))
	key := ed25519.NewKeyFromSeed(seed[:])
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key) // the same bytes on every node
	if err != nil {
		return nil, err
	}
	leaf, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	roots.AddCert(leaf)
	l.tls = &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}},
		RootCAs:      roots, ClientCAs: roots, ClientAuth: tls.RequireAndVerifyClientCert,
		MinVersion: tls.VersionTLS13, SessionTicketsDisabled: true, DynamicRecordSizingDisabled: true,
	}
	return l, nil
}

// dial returns once the peer has taken the connection, so a failure has cost no request. It is closed when life ends.
func (l *link) dial(ctx, life context.Context, address string, to Channel) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, greetingTimeout)
	defer cancel()
	raw, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("reach the node at %s: %w", address, err)
	}
	config := l.tls.Clone()
	config.ServerName = string(to)
	conn := &peerConn{secure: tls.Client(raw, config), unhook: context.AfterFunc(life, func() { raw.Close() })}
	conn.Conn = conn.secure
	greeted := context.AfterFunc(ctx, func() { raw.Close() })
	if _, err = io.ReadFull(conn, make([]byte, 1)); !greeted() {
		err = ctx.Err()
	}
	if err != nil {
		conn.Close()
		return nil, fmt.Errorf("greet the node at %s: %w", address, err)
	}
	return conn, nil
}

// serve hands each peer's connection to its channel, until ctx ends.
func (l *link) serve(ctx context.Context, listener net.Listener) {
	defer context.AfterFunc(ctx, func() { listener.Close() })()
	var greeting sync.WaitGroup
	defer greeting.Wait()
	places := make(chan struct{}, maxGreetings)
	for {
		places <- struct{}{}
		raw, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			<-places
			_ = syncx.Sleep(ctx, acceptPause)
			continue
		}
		greeting.Go(func() {
			l.greet(ctx, tls.Server(raw, l.tls))
			<-places
		})
	}
}

// greet owns conn.
func (l *link) greet(ctx context.Context, conn *tls.Conn) {
	ctx, cancel := context.WithTimeout(ctx, greetingTimeout)
	defer cancel()
	if conn.HandshakeContext(ctx) == nil {
		if c := l.channels[Channel(conn.ConnectionState().ServerName)]; c != nil {
			select {
			case c.conns <- &peerConn{Conn: conn, secure: conn, unhook: func() bool { return false }}:
				_, _ = conn.Write([]byte{1}) // the peer says nothing before this, and finds out if it fails
				return
			case <-c.open.Done():
			case <-ctx.Done():
			}
		}
	}
	conn.Close()
}

// peerConn hides its TLS from net/http, since that is not the client's.
type peerConn struct {
	net.Conn
	secure *tls.Conn
	unhook func() bool
}

// NetConn lets the proxy see whether a held client has sent anything, without reading it.
func (c *peerConn) NetConn() net.Conn { return c.secure.NetConn() }

func (c *peerConn) CloseWrite() error { return c.secure.CloseWrite() }

func (c *peerConn) Close() error {
	c.unhook()
	return c.Conn.Close()
}

// channel is a listener for the connections of one kind.
type channel struct {
	conns chan net.Conn
	open  context.Context
	shut  context.CancelFunc
}

// Listen returns the connections that peers have opened for one purpose.
func (n *Node) Listen(to Channel) net.Listener { return n.link.channels[to] }

func (c *channel) Accept() (net.Conn, error) {
	select {
	case conn := <-c.conns:
		return conn, nil
	case <-c.open.Done():
		return nil, net.ErrClosed
	}
}

func (c *channel) Close() error {
	c.shut()
	return nil
}

func (*channel) Addr() net.Addr { return &net.TCPAddr{} }
