package proxy

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/fake"
	"dormouse/proxy/internal/netutil"
)

// plainLink reaches a node's listeners without TLS, unless it is down.
type plainLink struct {
	requests, streams string
	down              atomic.Bool
	refused           atomic.Int64
}

func (l *plainLink) dial(ctx context.Context, address string) (net.Conn, error) {
	if l.down.Load() {
		l.refused.Add(1)
		return nil, io.ErrClosedPipe
	}
	return new(net.Dialer).DialContext(ctx, "tcp", address)
}

func (l *plainLink) DialRequests(ctx context.Context) (net.Conn, error) {
	return l.dial(ctx, l.requests)
}
func (l *plainLink) DialStreams(ctx context.Context) (net.Conn, error) { return l.dial(ctx, l.streams) }

// fixedOwner always names one peer.
type fixedOwner struct{ peer *Peer }

func (o fixedOwner) Known() (*Peer, bool)                { return o.peer, true }
func (o fixedOwner) Find(context.Context) (*Peer, error) { return o.peer, nil }
func (fixedOwner) Forget()                               {}

func (r *rig) linkTo(p *Proxy) *plainLink {
	requests, streams := r.listen("127.0.0.1:0"), r.listen("127.0.0.1:0")
	p.ServePeerStreams(streams)
	go func() { _ = p.ServePeers(requests) }() // it ends with the proxy
	return &plainLink{requests: requests.Addr().String(), streams: streams.Addr().String()}
}

// behindPeer has the rig's clients come by way of another node, which it returns with its link.
func (r *rig) behindPeer() (*Proxy, *plainLink) {
	link, entry := r.linkTo(r.proxy), New(Options{Log: slog.New(slog.DiscardHandler)})
	r.Cleanup(func() { _ = entry.Shutdown(r.Context()) })
	route := r.Route
	route.Service, route.Owner = nil, fixedOwner{NewPeer(r.Context(), "owner", link)}
	r.proxy.mu.Lock()
	for _, closeListener := range r.proxy.listeners { // nodes on one machine cannot both have the port
		closeListener()
	}
	r.proxy.mu.Unlock()
	testenv.Eventually(r, "the port has changed hands", func() bool { return len(entry.SetRoutes([]Route{route}, true)) == 0 })
	l := r.listen("127.0.0.1:0")
	r.front = l.Addr().String()
	go func() { _ = entry.Serve(l) }() // as above
	return entry, link
}

func echoWholeRequest(w http.ResponseWriter, req *http.Request) {
	body, _ := io.ReadAll(req.Body)
	w.Header().Set("Trailer", "Sum")
	fmt.Fprint(w, req.Method, req.Host, req.RequestURI, req.Header, string(body))
	w.Header().Set("Sum", "1")
}

func TestRequestByWayOfAPeerIsTheSameToAppAndClient(t *testing.T) {
	eachProtocol(t, echoWholeRequest, func(r *rig) {
		ask := func() response {
			got := r.do(r.request(http.MethodPost, "/a%2Fb//c?d=%zz", strings.NewReader("body"),
				"X-Forwarded-For: 192.0.2.7", "X-Forwarded-Proto: https", "Dormouse-Hop: 1 https 192.0.2.9:1", "Idempotency-Key: k"))
			got.header.Del("Date")
			return got
		}
		r.proxy.Configure(Settings{Edge: config.Edge{Proxies: config.RealIP{Header: "X-Forwarded-For", From: config.Ranges{netip.MustParsePrefix("127.0.0.0/8")}}}})
		direct := ask()
		equal(r, []bool{strings.Contains(direct.body, "X-Real-Ip:[192.0.2.7]"), strings.Contains(direct.body, "192.0.2.9")}, []bool{true, false})
		r.client.CloseIdleConnections()
		r.sleep()
		r.behindPeer()
		equal(r, fmt.Sprint(ask()), fmt.Sprint(direct))
	})
}

func TestOwnersGuardsSeeTheClientNotThePeer(t *testing.T) {
	client := netip.MustParseAddr("127.0.0.9")
	r := newRig(t, config.HTTP, httpApp(echoWholeRequest), func(r *rig) {
		r.Whitelist = &config.Whitelist{Allow: config.Ranges{netip.PrefixFrom(client, 32)}, Status: http.StatusForbidden}
	})
	r.behindPeer()
	equal(r, r.get("/", "Dormouse-Hop: 1 http 127.0.0.9:1").status, http.StatusForbidden)
	r.wantUntouched()
	r.client.Transport = &http.Transport{DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return (&net.Dialer{LocalAddr: &net.TCPAddr{IP: client.AsSlice()}}).DialContext(ctx, network, r.front)
	}}
	equal(r, strings.Contains(r.get("/").body, "X-Forwarded-For:[127.0.0.9]"), true)
}

func TestPostWaitsWholeForAPeerThatIsUnreachable(t *testing.T) {
	eachProtocol(t, func(w http.ResponseWriter, req *http.Request) { _, _ = io.Copy(w, req.Body) }, func(r *rig) {
		_, link := r.behindPeer()
		link.down.Store(true)
		got := background(func() response { return r.do(r.request(http.MethodPost, "/", strings.NewReader("whole"))) })
		testenv.Eventually(r, "it has tried again", func() bool { return link.refused.Load() > 1 })
		link.down.Store(false)
		r.want(receive(r, got), http.StatusOK, "whole")
	})
}

func TestNodesThatNameEachOtherDoNotLoop(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(echoWholeRequest))
	entry, _ := r.behindPeer()
	r.Owner = fixedOwner{NewPeer(r.Context(), "entry", r.linkTo(entry))}
	r.publish(r.Route)
	got := r.get("/")
	equal(r, []any{got.status, got.header.Get(staleHeader)}, []any{http.StatusServiceUnavailable, ""})
}

// changingOwner names a peer at the first two searches, and this node after that.
type changingOwner struct {
	peer  *Peer
	moves atomic.Int32
}

func (*changingOwner) Known() (*Peer, bool) { return nil, false }
func (*changingOwner) Forget()              {}

func (o *changingOwner) Find(context.Context) (*Peer, error) {
	if o.moves.Add(1) > 2 {
		return nil, nil
	}
	return o.peer, nil
}

func TestRequestCatchesUpWithAnOwnerThatKeepsChanging(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(echoWholeRequest))
	entry, _ := r.behindPeer()
	r.Owner = &changingOwner{peer: NewPeer(r.Context(), "entry", r.linkTo(entry))}
	r.publish(r.Route)
	equal(r, r.get("/").status, http.StatusOK)
}

func TestUpgradeByWayOfAPeerKeepsTheOwnersLease(t *testing.T) {
	r := newRig(t, config.HTTP, upgradingApp("websocket", func(conn net.Conn) { _, _ = io.Copy(conn, conn) }))
	r.behindPeer()
	c := r.upgrade("").echo("hello")
	r.wantBusy()
	c.conn.Close()
	r.sleep()
}

func TestTCPByWayOfAPeerWakesAndHalfCloses(t *testing.T) {
	r := newRig(t, config.TCP, tcpApp(func(conn net.Conn) { _, _ = io.Copy(conn, conn) }))
	_, link := r.behindPeer()
	link.down.Store(true)
	c := r.connect().send("early")
	testenv.Eventually(r, "it has tried", func() bool { return link.refused.Load() > 0 })
	link.down.Store(false)
	r.expect(c, "early")
	r.wantBusy()
	r.check(netutil.CloseWrite(c.send("last").conn))
	equal(r, r.rest(c), "last")
	r.sleep()
}

func TestDatagramsByWayOfAPeerStayApart(t *testing.T) {
	r := newRig(t, config.UDP, udpEcho)
	r.behindPeer()
	release := r.block(fake.Start)
	c := r.connect().send("one").send("two")
	r.awaitHeld(1)
	release()
	for _, want := range []string{"one", "two"} {
		got := make([]byte, 16)
		n, err := c.conn.Read(got)
		r.check(err)
		equal(r, string(got[:n]), want)
	}
	r.wantBusy()
}

// formerOwner believes that this node is the owner, but a search finds a peer.
type formerOwner struct{ fixedOwner }

func (formerOwner) Known() (*Peer, bool) { return nil, true }

// movedTo returns route as a node has it that learns only from a failed lease that peer has taken the service over.
func movedTo(peer *Peer, route Route) Route {
	route.Service, route.Owner, route.Sleep = refusing{err: ErrMoved}, formerOwner{fixedOwner{peer}}, config.DefaultSleep()
	return route
}

func TestEveryClientFollowsAServiceThatMovesDuringItsLease(t *testing.T) {
	move := func(r *rig) {
		entry, link := r.behindPeer()
		equal(r, len(entry.SetRoutes([]Route{movedTo(NewPeer(r.Context(), "owner", link), r.Route)}, true)), 0)
	}
	t.Run("http", func(t *testing.T) {
		r := newRig(t, config.HTTP, httpApp(hello))
		move(r)
		r.want(r.get("/"), 200, "hello")
	})
	eachStream(t, func(r *rig, _ app) {
		move(r)
		r.connect().echo("hello")
	})
}
