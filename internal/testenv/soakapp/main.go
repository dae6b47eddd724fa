// Soakapp records the id of each request in /state/journal, and answers with it.
//
// Port 80 takes an id as the path /id/ID, as a WebSocket message on /ws, or as a gRPC message.
// Port 81 takes it as a line. The app has no handler for SIGTERM, so a stop loses whatever is under way.
//
//	POST /hog    take memory until it is killed
//	POST /deaf   ignore SIGTERM from now on
//	POST /busy   keep rewriting a file of the state directory, until the file /state/enough appears
package main

import (
	"bufio"
	"bytes"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/coder/websocket"
	"google.golang.org/grpc"
	health "google.golang.org/grpc/health/grpc_health_v1"
)

func main() {
	lines, err := net.Listen("tcp", ":81")
	must(err)
	go func() {
		for {
			conn, err := lines.Accept()
			must(err)
			go serveLines(conn)
		}
	}()

	mux := http.NewServeMux()
	mux.HandleFunc("/id/{id}", func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, record(r.PathValue("id"))) })
	mux.HandleFunc("/ws", serveWebSocket)
	mux.Handle("/soak/Record", grpc.NewServer(grpc.UnknownServiceHandler(serveGRPC)))
	mux.HandleFunc("POST /hog", hog)
	mux.HandleFunc("POST /deaf", func(http.ResponseWriter, *http.Request) { signal.Ignore(syscall.SIGTERM) })
	mux.HandleFunc("POST /busy", busy)
	server := &http.Server{Addr: ":80", Handler: mux, Protocols: new(http.Protocols)}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	must(server.ListenAndServe())
}

// record returns the id, or why it could not be recorded.
func record(id string) string {
	journal, err := os.OpenFile("/state/journal", os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err.Error()
	}
	defer journal.Close()
	// A line's length divides a disk's block, so a full disk takes all of it or none.
	if _, err := fmt.Fprintf(journal, "%-31s\n", id); err != nil {
		return err.Error()
	}
	return id
}

func serveLines(conn net.Conn) {
	defer conn.Close()
	for lines := bufio.NewScanner(conn); lines.Scan(); {
		fmt.Fprintln(conn, record(lines.Text()))
	}
}

func serveWebSocket(w http.ResponseWriter, r *http.Request) {
	if conn, err := websocket.Accept(w, r, nil); err == nil {
		serveLines(websocket.NetConn(r.Context(), conn, websocket.MessageText))
	}
}

func serveGRPC(_ any, stream grpc.ServerStream) error {
	var message health.HealthCheckRequest // any message with a string in it
	if err := stream.RecvMsg(&message); err != nil {
		return err
	}
	message.Service = record(message.Service)
	return stream.SendMsg(&message)
}

func hog(http.ResponseWriter, *http.Request) {
	var held [][]byte
	for range 1024 { // an end, should the container have no limit
		held = append(held, bytes.Repeat([]byte{1}, 1<<20))
	}
	log.Println("still alive with", len(held), "MiB")
}

func busy(_ http.ResponseWriter, r *http.Request) {
	for r.Context().Err() == nil && os.Remove("/state/enough") != nil {
		must(os.WriteFile("/state/busy", []byte(time.Now().String()), 0o600))
		time.Sleep(time.Millisecond)
	}
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
