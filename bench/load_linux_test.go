package bench

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"dormouse/internal/testenv"
)

const (
	connections = 64
	// burst is the length of a turn. Short ones share the machine's moods more evenly.
	burst        = time.Second
	smallRequest = "GET / HTTP/1.1\r\nHost: " + host + "\r\n\r\n"
)

// floodHTTP1 scores requests a second, with each connection asking again as soon as it is answered.
func floodHTTP1(b *testing.B, address string) score {
	b.Helper()
	out := testenv.Run(b, testenv.Program(b, "wrk"), "-t1", fmt.Sprint("-c", connections), fmt.Sprint("-d", burst), "-H", "Host: "+host, "http://"+address)
	if strings.Contains(out, "Non-2xx") || strings.Contains(out, "Socket errors") {
		b.Fatal(out)
	}
	rate := numberAfter(b, out, "Requests/sec:")
	summary, _, _ := strings.Cut(out, " requests in ")
	return score{figure: rate, work: numberAfter(b, summary[strings.LastIndex(summary, "\n"):], "")}
}

// floodHTTP2 is like floodHTTP1 over TLS, with as many streams on 8 connections.
func floodHTTP2(b *testing.B, address string) score {
	b.Helper()
	out := testenv.Run(b, testenv.Program(b, "h2load"), "-c8", fmt.Sprint("-m", connections/8), fmt.Sprint("-D", burst.Seconds()),
		"--connect-to", address, "https://"+host)
	if !strings.Contains(out, "protocol: h2") || !strings.Contains(out, " 0 failed, 0 errored") || !strings.Contains(out, " 0 3xx, 0 4xx, 0 5xx") {
		b.Fatal(out)
	}
	answered := numberAfter(b, out, "status codes:")
	return score{figure: answered / burst.Seconds(), work: answered}
}

// pace scores the 99th percentile of latency, in microseconds, at a fixed rate. A request
// counts from when it was due, so a proxy that stalls cannot slow the client down and hide it.
// One thread polls, since Go's timers and scheduler would add a millisecond of their own.
func pace(b *testing.B, address string, rate float64) score {
	b.Helper()
	var free []int32
	for range connections {
		conn := dial(b, address)
		defer conn.Close()
		ask(b, conn)
		file, err := conn.File()
		testenv.Check(b, err)
		defer file.Close()
		free = append(free, int32(file.Fd()))
	}

	var (
		total     = int(rate * burst.Seconds())
		latencies = make([]float64, 0, total)
		busy      []unix.PollFd
		asked     []int // the number of each busy connection's request
		buffer    = make([]byte, 4096)
		began     = time.Now()
	)
	late := func(request int) time.Duration {
		return time.Since(began) - time.Duration(float64(request)/rate*float64(time.Second))
	}
	for next := 0; len(latencies) < total; {
		for ; next < total && len(free) > 0 && late(next) >= 0; next++ {
			_, err := unix.Write(int(free[0]), []byte(smallRequest))
			testenv.Check(b, err)
			free, busy, asked = free[1:], append(busy, unix.PollFd{Fd: free[0], Events: unix.POLLIN}), append(asked, next)
		}
		wait := time.Second
		if next < total && len(free) > 0 {
			wait = max(0, -late(next))
		}
		if _, err := unix.Ppoll(busy, new(unix.NsecToTimespec(int64(wait))), nil); errors.Is(err, unix.EINTR) {
			continue
		} else if err != nil || time.Since(began) > time.Minute {
			b.Fatalf("%d of %d answered: %v", len(latencies), total, err)
		}
		for i, conn := range slices.Backward(busy) {
			if conn.Revents == 0 {
				continue
			}
			n, err := unix.Read(int(conn.Fd), buffer)
			if err != nil || n == 0 {
				b.Fatal("the proxy hung up:", err)
			} else if bytes.HasSuffix(buffer[:n], []byte(smallBody)) {
				latencies = append(latencies, float64(late(asked[i]).Microseconds()))
				free, busy, asked = append(free, conn.Fd), slices.Delete(busy, i, i+1), slices.Delete(asked, i, i+1)
			}
		}
	}
	return score{figure: quantile(latencies, .99), work: float64(total)}
}

// download scores megabytes a second.
func download(b *testing.B, address string) score {
	b.Helper()
	conn := dial(b, address)
	defer conn.Close()
	began := time.Now()
	send(b, conn, strings.Replace(smallRequest, "/", "/large", 1))
	res, err := http.ReadResponse(bufio.NewReader(conn), nil)
	testenv.Check(b, err)
	defer res.Body.Close()
	// Left to itself, Discard would read 8 KB at a time, and be the slowest of the three.
	size, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, res.Body, make([]byte, 256<<10))
	if err != nil || size != largeSize {
		b.Fatalf("%s with %d bytes: %v", res.Status, size, err)
	}
	return score{figure: largeSize / 1e6 / time.Since(began).Seconds(), work: largeSize / 1e6}
}

func dial(b *testing.B, address string) *net.TCPConn {
	b.Helper()
	conn, err := net.Dial("tcp", address)
	testenv.Check(b, err)
	testenv.Check(b, conn.SetDeadline(time.Now().Add(time.Minute)))
	return conn.(*net.TCPConn)
}

func send(b *testing.B, conn net.Conn, text string) {
	b.Helper()
	_, err := io.WriteString(conn, text)
	testenv.Check(b, err)
}

func ask(b *testing.B, conn net.Conn) {
	b.Helper()
	send(b, conn, smallRequest)
	expect(b, conn, http.StatusOK)
}

// expect reads an answer.
func expect(b *testing.B, conn net.Conn, status int) {
	b.Helper()
	res, err := http.ReadResponse(bufio.NewReaderSize(conn, 512), nil)
	testenv.Check(b, err)
	if err := res.Body.Close(); err != nil || res.StatusCode != status {
		b.Fatalf("got %s, %v; want %d", res.Status, err, status)
	}
}
