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
	// handshakeTimeout bounds a dial to a peer together with its handshake.
	handshakeTimeout = 3 * time.Second
	// maxHandshakes bounds the handshakes in progress, since anybody who reaches the port can begin one.
	maxHandshakes    = 1024
	acceptRetryDelay = 100 * time.Millisecond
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

// link makes and accepts the connections between nodes. They use TLS 1.3, in
// which both ends prove that they know a secret from the database.
type link struct {
	tls      *tls.Config
	channels map[Channel]*channelListener
}

// newLink returns a link with a listener for each channel, and with the certificate that all nodes
// derive from their shared secret. It stores a new secret in the database if there is none yet.
func newLink(ctx context.Context, db *store.Store) (*link, error) {
	secret, err := db.Nodes().Secret(ctx, "peer", rand.Text()+rand.Text())
	if err != nil {
		return nil, err
	}
	l := &link{channels: map[Channel]*channelListener{}}
	// The certificate is valid by any clock, since only its key is trusted.
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotBefore: time.Unix(0, 0), NotAfter: time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)}
	for _, name := range []Channel{Requests, Streams, Admin, Sablier} {
		ctx, cancel := context.WithCancel(context.Background())
		l.channels[name] = &channelListener{conns: make(chan net.Conn), ctx: ctx, cancel: cancel}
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

// dial connects to a channel of the node at address. It returns only when that node has accepted the
// connection, so that no request is lost if it fails. The connection is closed when peerCtx ends.
func (l *link) dial(ctx, peerCtx context.Context, address string, to Channel) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	raw, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("reach the node at %s: %w", address, err)
	}
	config := l.tls.Clone()
	config.ServerName = string(to)
	conn := &peerConn{secure: tls.Client(raw, config), stopWatching: context.AfterFunc(peerCtx, func() { raw.Close() })}
	conn.Conn = conn.secure
	stopTimeout := context.AfterFunc(ctx, func() { raw.Close() })
	_, err = io.ReadFull(conn, make([]byte, 1)) // the peer sends this byte when it has accepted the connection
	if !stopTimeout() {
		err = ctx.Err()
	}
	if err != nil {
		conn.Close()
		return nil, fmt.Errorf("greet the node at %s: %w", address, err)
	}
	return conn, nil
}

// serve accepts the connections of peers and passes each to the listener of its
// channel. It closes listener when ctx ends.
func (l *link) serve(ctx context.Context, listener net.Listener) {
	defer listener.Close()
	defer context.AfterFunc(ctx, func() { listener.Close() })() // this interrupts Accept
	var handshakes sync.WaitGroup
	defer handshakes.Wait()
	slots := syncx.NewSemaphore(maxHandshakes)
	for slots.Acquire(ctx) == nil {
		raw, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			slots.Release()
			_ = syncx.Sleep(ctx, acceptRetryDelay)
			continue
		}
		handshakes.Go(func() {
			l.handshake(ctx, tls.Server(raw, l.tls))
			slots.Release()
		})
	}
}

// handshake authenticates a peer's connection, and passes it to the listener of the
// channel that it names. If either step fails, it closes the connection.
func (l *link) handshake(ctx context.Context, conn *tls.Conn) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	if conn.HandshakeContext(ctx) == nil {
		if c := l.channels[Channel(conn.ConnectionState().ServerName)]; c != nil {
			select {
			case c.conns <- &peerConn{Conn: conn, secure: conn, stopWatching: func() bool { return false }}:
				_, _ = conn.Write([]byte{1}) // the peer sends nothing before this byte, and notices if the write fails
				return
			case <-c.ctx.Done():
			case <-ctx.Done():
			}
		}
	}
	conn.Close()
}

// peerConn is a connection between nodes. It hides its TLS from net/http, which would take it for the client's.
type peerConn struct {
	net.Conn
	secure *tls.Conn
	// stopWatching undoes the arrangement to close the connection when the peer is lost.
	stopWatching func() bool
}

// NetConn returns the connection beneath TLS. With it the proxy can see whether
// a held client has sent anything, without reading.
func (c *peerConn) NetConn() net.Conn { return c.secure.NetConn() }

func (c *peerConn) CloseWrite() error { return c.secure.CloseWrite() }

func (c *peerConn) Close() error {
	c.stopWatching()
	return c.Conn.Close()
}

// channelListener is a [net.Listener] for the connections of one channel.
type channelListener struct {
	conns chan net.Conn
	// ctx ends when the listener is closed.
	ctx    context.Context
	cancel context.CancelFunc
}

// Listen returns the listener for the connections that peers open on one channel.
func (n *Node) Listen(to Channel) net.Listener { return n.link.channels[to] }

func (c *channelListener) Accept() (net.Conn, error) {
	select {
	case conn := <-c.conns:
		return conn, nil
	case <-c.ctx.Done():
		return nil, net.ErrClosed
	}
}

// Close makes Accept fail, and the channel refuse further connections.
func (c *channelListener) Close() error {
	c.cancel()
	return nil
}

// Addr returns an empty address, since a channel has no socket of its own.
func (*channelListener) Addr() net.Addr { return &net.TCPAddr{} }
