// App is what tests put behind dormouse, as a process or in a container.
//
//	app [flags]            serve HTTP on $PORT, or on 80
//	app check              exit 0 if that server answers
//	app say OUT ERR CODE   print, and exit
//	app dial ADDRESS       exit 0 if that accepts a connection within four seconds
//	app write NAME TEXT    write a file of the state directory
//
// Under /files/, the server reads and writes the state directory. A POST to /journal appends to a file there.
// /headers lists the headers of the request.
package main

import (
	"bufio"
	"cmp"
	"crypto/rand"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

var (
	boot     = flag.Duration("boot", 0, "how long to wait before listening")
	gate     = flag.String("gate", "", "a file to wait for before listening")
	exit     = flag.Int("exit", -1, "exit with this code instead of listening")
	exitOnce = flag.String("exit-once", "", "exit with code 1 unless this file exists, and create it")
	first    = flag.Duration("first", 0, "how long the first answer to a client takes")
	linger   = flag.Duration("linger", 0, "how long to go on, answering 500, after SIGTERM")
	redis    = flag.String("redis", "", "a Redis that has to answer at once, and that counts requests")
	churn    = flag.Int64("churn", 0, "the size of a file, busy, to keep rewriting in the state directory")
)

func main() {
	flag.Parse()
	port := os.Getenv("PORT")
	if port == "" {
		port = "80"
	}
	switch flag.Arg(0) {
	case "check":
		conn, err := net.Dial("tcp", "127.0.0.1:"+port)
		must(err)
		conn.Close()
	case "dial":
		knock(flag.Arg(1))
	case "write":
		must(os.WriteFile(stateFile(flag.Arg(1)), []byte(flag.Arg(2)), 0o600))
	case "say":
		fmt.Fprint(os.Stdout, flag.Arg(1))
		fmt.Fprint(os.Stderr, flag.Arg(2))
		code, _ := strconv.Atoi(flag.Arg(3))
		os.Exit(code)
	default:
		serve(port)
	}
}

func serve(port string) {
	var dying atomic.Bool
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGTERM, syscall.SIGUSR1)
	go func() {
		if <-signals == syscall.SIGUSR1 {
			os.Exit(42)
		}
		dying.Store(true)
		time.Sleep(*linger)
		os.Exit(0)
	}()

	time.Sleep(*boot)
	for *gate != "" {
		if _, err := os.Stat(*gate); err == nil {
			break
		}
		time.Sleep(5 * time.Millisecond)
	}
	if *exit >= 0 {
		os.Exit(*exit)
	}
	if _, err := os.Stat(*exitOnce); *exitOnce != "" && err != nil {
		must(os.WriteFile(*exitOnce, nil, 0o600))
		os.Exit(1)
	}
	if *redis != "" {
		askRedis("PING")
	}
	if *churn > 0 {
		keepRewriting(stateFile("busy"), *churn)
	}

	warmUp := sync.OnceFunc(func() { time.Sleep(*first) })
	must(http.ListenAndServe(":"+port, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.UserAgent() == "dormouse-probe" {
			return
		}
		warmUp()
		body, _ := io.ReadAll(r.Body)
		if name, ok := strings.CutPrefix(r.URL.Path, "/files/"); ok {
			serveFile(w, r, stateFile(name), body)
			return
		}
		switch r.URL.Path {
		case "/journal":
			journal(w, body)
			return
		case "/headers":
			_ = r.Header.Write(w)
			return
		case "/hang":
			_ = http.NewResponseController(w).Flush()
			select {}
		}
		if dying.Load() {
			w.WriteHeader(http.StatusInternalServerError)
		}
		if *redis != "" {
			body = []byte(askRedis("INCR requests"))
		}
		w.Header().Set("Content-Type", "text/plain")
		fmt.Fprintf(w, "%s %s %s", r.Method, r.RequestURI, body)
	})))
}

// knock dials again and again, to find even a brief opening.
func knock(address string) {
	for range 400 {
		go func() {
			if _, err := net.DialTimeout("tcp", address, time.Second); err == nil {
				os.Exit(0)
			}
		}()
		time.Sleep(10 * time.Millisecond)
	}
	os.Exit(1)
}

// keepRewriting returns once the file has its size. From then on it changes every millisecond.
func keepRewriting(name string, size int64) {
	file, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE, 0o600)
	must(err)
	block, at := make([]byte, 50_000), int64(0)
	writeNext := func() {
		rand.Read(block)
		n, err := file.WriteAt(block[:min(int64(len(block)), size-at)], at)
		must(err)
		at = (at + int64(n)) % size
	}
	for writeNext(); at > 0; {
		writeNext()
	}
	go func() {
		for range time.Tick(time.Millisecond) {
			writeNext()
		}
	}()
}

func stateFile(name string) string {
	return filepath.Join(cmp.Or(os.Getenv("STATE_DIR"), "/state"), name)
}

func serveFile(w http.ResponseWriter, r *http.Request, file string, body []byte) {
	if r.Method != http.MethodPut {
		http.ServeFile(w, r, file)
	} else if err := os.WriteFile(file, body, 0o600); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
	}
}

// journal appends a line to the state file of that name, and says which container did so, and when.
func journal(w http.ResponseWriter, line []byte) {
	file, err := os.OpenFile(stateFile("journal"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	must(err)
	defer file.Close()
	_, err = file.Write(append(line, '\n'))
	must(err)
	host, _ := os.Hostname()
	fmt.Fprintln(w, time.Now().UnixNano(), cmp.Or(os.Getenv("STATE_DIR"), host))
}

func askRedis(command string) string {
	conn, err := net.Dial("tcp", *redis)
	must(err)
	defer conn.Close()
	fmt.Fprint(conn, command, "\r\n")
	reply, _, err := bufio.NewReader(conn).ReadLine()
	must(err)
	return string(reply)
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
