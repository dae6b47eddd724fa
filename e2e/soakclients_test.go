package e2e

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/coder/websocket"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	health "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"
)

// clientLimit is how long a client of the soak may be left without an answer or an error:
// the default wake_timeout, and a little for a stop before it.
const clientLimit = 3*time.Minute + 30*time.Second

// sleeper is a service or a tenant of the soak, with the record of its clients.
type sleeper struct {
	// name is the one in the server's log.
	name string
	// front is the server's address, and tcp is empty for a tenant.
	front, host, grpcHost, tcp string
	// moments are the lengths of silence after which something happens to it.
	moments []time.Duration
	journal func() string
	http    *http.Client

	mu sync.Mutex
	// sent has the id of each request, and whether it was answered.
	sent     map[string]bool
	arrivals []time.Time
	failures []failure
	// wellSince is when the last burst began, unless a part of it failed.
	wellSince time.Time
	slowest   time.Duration
}

type failure struct {
	id  string
	err error
}

func (f failure) String() string { return fmt.Sprint(f.id, ": ", f.err) }

// refusal is an error that was given as a proper answer.
type refusal string

func (r refusal) Error() string { return string(r) }

// ask sends an id, and returns the answer.
type ask func(id string) (string, error)

// protocol opens a connection, which lasts until ctx ends.
type protocol struct {
	protocol string
	open     func(*sleeper, context.Context) (ask, error)
}

// dialects has TCP last, since tenants have no such route.
var dialects = []protocol{
	{"get", func(s *sleeper, ctx context.Context) (ask, error) { return s.openHTTP(ctx, http.MethodGet), nil }},
	{"post", func(s *sleeper, ctx context.Context) (ask, error) { return s.openHTTP(ctx, http.MethodPost), nil }},
	{"ws", (*sleeper).openWebSocket},
	{"grpc", (*sleeper).openGRPC},
	{"tcp", (*sleeper).openTCP},
}

// visit sends bursts until stop is closed. Each comes within a few milliseconds
// of one of the sleeper's moments, or during what begins then, or just after.
func (s *sleeper) visit(ctx context.Context, random *rand.Rand, stop <-chan struct{}) {
	for {
		s.burst(ctx, random)
		spread := []time.Duration{5 * time.Millisecond, 50 * time.Millisecond, 500 * time.Millisecond}[random.IntN(3)]
		pause := s.moments[random.IntN(len(s.moments))] - 2*time.Millisecond + time.Duration(random.Int64N(int64(spread)))
		select {
		case <-time.After(pause):
		case <-stop:
			return
		}
	}
}

// burst has three clients, of any protocol, send some requests each.
func (s *sleeper) burst(ctx context.Context, random *rand.Rand) {
	choice := dialects
	if s.tcp == "" {
		choice = dialects[:len(dialects)-1]
	}
	began := time.Now()
	errs := make(chan error, 3)
	for range cap(errs) {
		c, requests := choice[random.IntN(len(choice))], 1+random.IntN(30)
		go func() { errs <- s.sendRequests(ctx, c, requests) }()
	}
	well := began
	for range cap(errs) {
		if <-errs != nil {
			well = time.Time{}
		}
	}
	s.locked(func() { s.arrivals, s.wellSince = append(s.arrivals, began), well })
}

// sendRequests gives up at the first failure. It never sends an id again.
func (s *sleeper) sendRequests(ctx context.Context, c protocol, requests int) error {
	ctx, cancel := context.WithTimeout(ctx, clientLimit)
	defer cancel()
	began := time.Now()
	ask, err := c.open(s, ctx)
	for range requests {
		var id, answer string
		s.locked(func() {
			id = fmt.Sprint(s.name, "-", c.protocol, "-", len(s.sent))
			s.sent[id] = false
		})
		if err == nil {
			answer, err = ask(id)
		}
		if ctx.Err() != nil {
			err = ctx.Err()
		} else if err == nil && answer != id {
			err = refusal("the app says: " + answer)
		}
		s.locked(func() {
			s.slowest, began = max(s.slowest, time.Since(began)), time.Now()
			s.sent[id] = err == nil
			if err != nil {
				s.failures = append(s.failures, failure{id, err})
			}
		})
		if err != nil {
			break
		}
	}
	return err
}

func (s *sleeper) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

// call makes one HTTP request, on a connection that is kept across sleeps.
func (s *sleeper) call(ctx context.Context, method, path, body string) (string, error) {
	req, err := http.NewRequestWithContext(ctx, method, "http://"+s.front+path, strings.NewReader(body))
	if err != nil {
		return "", err
	}
	req.Host = s.host
	res, err := s.http.Do(req)
	if err != nil {
		return "", err
	}
	defer res.Body.Close()
	answer, err := io.ReadAll(res.Body)
	if err == nil && res.StatusCode != http.StatusOK {
		err = refusal(fmt.Sprint(res.StatusCode, " ", strings.TrimSpace(string(answer))))
	}
	return string(answer), err
}

func (s *sleeper) openHTTP(ctx context.Context, method string) ask {
	return func(id string) (string, error) {
		if method == http.MethodGet {
			return s.call(ctx, method, "/id/"+id, "")
		}
		return s.call(ctx, method, "/id/"+id, "a body")
	}
}

func (s *sleeper) openGRPC(ctx context.Context) (ask, error) {
	conn, err := grpc.NewClient("passthrough:///"+s.front, grpc.WithAuthority(s.grpcHost), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { conn.Close() })
	return func(id string) (string, error) {
		var answer health.HealthCheckRequest
		if err := conn.Invoke(ctx, "/soak/Record", &health.HealthCheckRequest{Service: id}, &answer); err != nil {
			return "", refusal(status.Convert(err).String())
		}
		return answer.Service, nil
	}, nil
}

func (s *sleeper) openWebSocket(ctx context.Context) (ask, error) {
	conn, _, err := websocket.Dial(ctx, "ws://"+s.front+"/ws", &websocket.DialOptions{Host: s.host, HTTPClient: s.http}) //nolint:bodyclose // Dial does
	if err != nil {
		return nil, err
	}
	return overLines(ctx, websocket.NetConn(ctx, conn, websocket.MessageText)), nil
}

func (s *sleeper) openTCP(ctx context.Context) (ask, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", s.tcp)
	if err != nil {
		return nil, err
	}
	return overLines(ctx, conn), nil
}

func overLines(ctx context.Context, conn net.Conn) ask {
	context.AfterFunc(ctx, func() { conn.Close() })
	lines := bufio.NewReader(conn)
	return func(id string) (string, error) {
		if _, err := fmt.Fprintln(conn, id); err != nil {
			return "", err
		}
		answer, err := lines.ReadString('\n')
		return strings.TrimSpace(answer), err
	}
}
