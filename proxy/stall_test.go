package proxy

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/watcher"
)

// pipeRig is a proxy and its app, app.test, on a fake clock. It is also the app's service.
type pipeRig struct {
	*testing.T
	Service
	front  *testenv.Pipes
	target watcher.Target
	leases atomic.Int32
	// tenure is the Tenure of every lease.
	tenure context.Context
	revoke context.CancelCauseFunc
}

func onPipes(t *testing.T, maxSilence time.Duration, handler http.HandlerFunc, test func(*pipeRig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		back, app := testenv.NewPipes(), &http.Server{Handler: handler}
		p := &pipeRig{T: t, front: testenv.NewPipes(), target: watcher.Target{Address: "app:80", Context: t.Context(), Dial: back.Dial}}
		p.tenure, p.revoke = context.WithCancelCause(context.Background())
		proxy := New(Options{Log: slog.New(slog.DiscardHandler)})
		proxy.SetRoutes([]Route{{Route: &config.Route{Alias: "app", Scheme: config.HTTP, MaxSilence: maxSilence}, Service: p}}, true)
		go func() { _ = app.Serve(back) }()
		go func() { _ = proxy.Serve(p.front) }()
		t.Cleanup(func() {
			_ = proxy.Shutdown(t.Context()) // which has ended, so nothing is waited for
			app.Close()
			time.Sleep(time.Minute) // for what lingers
		})
		test(p)
	})
}

func (p *pipeRig) Lease(context.Context, *config.Route) (watcher.Lease, error) {
	p.leases.Add(1)
	return watcher.Lease{Target: &p.target}.Under(p.tenure, func() { p.leases.Add(-1) }), nil
}

func (*pipeRig) Progress() watcher.Progress { return watcher.Progress{} }

// raw sends text, and reads nothing yet. Whatever the test waits for ends within a day.
func (p *pipeRig) raw(text string) net.Conn {
	conn, err := p.front.Dial(p.Context())
	testenv.Check(p, err)
	p.Cleanup(func() { conn.Close() })
	testenv.Check(p, conn.SetDeadline(time.Now().Add(24*time.Hour)))
	go fmt.Fprint(conn, text)
	return conn
}

// stallingConn is a connection that can be made to read nothing more, as that of a suspended program.
type stallingConn struct {
	net.Conn
	test    context.Context
	stalled *atomic.Bool
}

func (c stallingConn) Read(p []byte) (int, error) {
	if c.stalled.Load() {
		<-c.test.Done()
	}
	return c.Conn.Read(p)
}

// eachVersion runs test with a client of each version of HTTP, which stops reading its connection once stalled is set.
func eachVersion(t *testing.T, maxSilence time.Duration, handler http.HandlerFunc, test func(p *pipeRig, client *http.Client, stalled *atomic.Bool)) {
	t.Helper()
	for _, scheme := range []config.Scheme{config.HTTP, config.H2C} {
		t.Run(string(scheme), func(t *testing.T) {
			onPipes(t, maxSilence, handler, func(p *pipeRig) {
				var stalled atomic.Bool
				transport := &http.Transport{Protocols: new(http.Protocols), DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
					conn, err := p.front.Dial(ctx)
					return stallingConn{conn, p.Context(), &stalled}, err
				}}
				transport.Protocols.SetHTTP1(scheme == config.HTTP)
				transport.Protocols.SetUnencryptedHTTP2(scheme == config.H2C)
				test(p, &http.Client{Transport: transport}, &stalled)
			})
		})
	}
}

func (p *pipeRig) wantLeasesAfter(wait time.Duration, want int32) {
	p.Helper()
	time.Sleep(wait)
	synctest.Wait()
	equal(p, p.leases.Load(), want)
}

// endless begins its response a second before it floods the client.
func endless(w http.ResponseWriter, _ *http.Request) {
	flush(w)
	time.Sleep(time.Second)
	for part := make([]byte, 64<<10); ; {
		if _, err := w.Write(part); err != nil {
			return
		}
	}
}

const stalledPut = "PUT / HTTP/1.1\r\nHost: %s\r\nContent-Length: 100\r\n\r\na part"

func TestClientThatStallsWhereNoAppWaitsIsHungUpOn(t *testing.T) {
	refuseEarly := func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Connection", "close")
		w.WriteHeader(http.StatusForbidden)
	}
	for name, c := range map[string]struct {
		sent, want string
		// unread is how long the client reads nothing.
		unread time.Duration
	}{
		"in its headers":            {sent: "GET / HTTP/1.1\r\nHost: app"},
		"in a body that we refuse":  {sent: fmt.Sprintf(stalledPut, "other"), want: "HTTP/1.1 404"},
		"after the app has refused": {sent: fmt.Sprintf(stalledPut, "app"), want: "HTTP/1.1 403"},
		"before our answer":         {sent: "GET / HTTP/1.1\r\nHost: other\r\n\r\n", unread: 2 * clientStallTimeout},
		"before a wake's events":    {sent: "GET " + eventsPath + " HTTP/1.1\r\nHost: app\r\n\r\n", unread: 2 * clientStallTimeout},
	} {
		t.Run(name, func(t *testing.T) {
			onPipes(t, 0, refuseEarly, func(p *pipeRig) {
				conn := p.raw(c.sent)
				time.Sleep(c.unread)
				began := time.Now()
				got, err := io.ReadAll(conn)
				if err != nil || !strings.HasPrefix(string(got), c.want) || c.unread > 0 && len(got) > 0 || time.Since(began) > clientStallTimeout {
					t.Errorf("got %q, %v after %v; want %q and the end", got, err, time.Since(began), c.want)
				}
			})
		})
	}
}

func TestOurResponseLeavesNoDeadlineForTheNextRequest(t *testing.T) {
	onPipes(t, 0, echoRequest, func(p *pipeRig) {
		conn := p.raw("PUT / HTTP/1.1\r\nHost: other\r\nContent-Length: 1\r\n\r\na" + fmt.Sprintf(stalledPut, "app"))
		w := rawClient{Reader: bufio.NewReader(conn)}
		equal(p, w.readResponse("PUT").status, 404)
		time.Sleep(time.Hour)
		fmt.Fprintf(conn, "%94s", "")
		equal(p, w.readResponse("PUT").status, 200)
	})
}

func TestPausedDownloadKeepsItsLeaseByDefault(t *testing.T) {
	eachVersion(t, 0, endless, func(p *pipeRig, client *http.Client, _ *atomic.Bool) {
		res, err := client.Get("http://app.test/")
		testenv.Check(p, err)
		p.wantLeasesAfter(24*time.Hour, 1)
		_, err = io.CopyN(io.Discard, res.Body, 8<<20)
		testenv.Check(p, err)
		res.Body.Close()
		p.wantLeasesAfter(time.Second, 0)
	})
}

func TestMaxSilenceEndsAStalledUploadWith408(t *testing.T) {
	eachVersion(t, time.Minute, echoRequest, func(p *pipeRig, client *http.Client, _ *atomic.Bool) {
		body, sender := io.Pipe()
		defer sender.Close()
		got := background(func() response { return responseOf(client.Post("http://app.test/", "", body)) })
		for range 3 {
			fmt.Fprint(sender, "a part")
			p.wantLeasesAfter(59*time.Second, 1)
		}
		p.wantLeasesAfter(2*time.Second, 0)
		equal(p, receive(p, got).status, 408)
	})
}

func TestMaxSilenceEndsADownloadThatIsNotRead(t *testing.T) {
	for _, suspended := range []bool{false, true} {
		eachVersion(t, time.Minute, endless, func(p *pipeRig, client *http.Client, stalled *atomic.Bool) {
			res, err := client.Get("http://app.test/")
			testenv.Check(p, err)
			defer res.Body.Close()
			stalled.Store(suspended)
			p.wantLeasesAfter(time.Minute, 1)
			p.wantLeasesAfter(time.Second+cutOffTimeout, 0)
		})
	}
}

func TestMaxSilenceSparesAnAppThatIsSlow(t *testing.T) {
	eachVersion(t, time.Minute, func(w http.ResponseWriter, _ *http.Request) {
		time.Sleep(time.Hour - time.Second)
		for range 3 {
			flush(w)
			time.Sleep(59 * time.Second)
			fmt.Fprint(w, "a")
		}
	}, func(p *pipeRig, client *http.Client, _ *atomic.Bool) {
		equal(p, responseOf(client.Get("http://app.test/")).body, "aaa")
	})
}

func TestEndOfTenureCutsAClientThatIsSuspended(t *testing.T) {
	eachVersion(t, 0, endless, func(p *pipeRig, client *http.Client, stalled *atomic.Bool) {
		res, err := client.Get("http://app.test/")
		testenv.Check(p, err)
		defer res.Body.Close()
		stalled.Store(true)
		p.wantLeasesAfter(time.Minute, 1)
		p.revoke(errOver)
		p.wantLeasesAfter(cutOffTimeout, 0)
	})
}
