// Package pve stands in for a Proxmox VE cluster, as its API's source describes
// it. Its guests are processes of the test app.
package pve

import (
	"crypto/sha256"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"dormouse/config"
)

// Server is a cluster, reached over HTTPS on loopback.
type Server struct {
	// API has the token, the pinned certificate and a quick poll.
	API config.ProxmoxAPI
	// CA is the cluster's own authority, in PEM.
	CA string

	tb      testing.TB
	app     string
	workers sync.WaitGroup

	mu       sync.Mutex
	cluster  Cluster
	guests   map[int]*guest
	tasks    map[string]*task
	dumps    map[string]int // the guest that each node last suspended
	requests []string
	pids     int
}

// Cluster is what a test may change about the whole.
type Cluster struct {
	// Down lists the nodes that cannot be reached.
	Down []string
	// Stale keeps the statuses in the list of guests as they are. Otherwise they are one request behind.
	Stale bool
	// Old answers as version 8.1 does: a refusal's reason is in the status line
	// alone, and an interface has one address of each family.
	Old bool
}

// New starts a cluster that lasts as long as the test. app is the path of the test app.
func New(tb testing.TB, app string) *Server {
	tb.Helper()
	s := &Server{tb: tb, app: app, guests: map[int]*guest{}, tasks: map[string]*task{}, dumps: map[string]int{}}
	mux := http.NewServeMux()
	for pattern, answer := range map[string]handler{
		"GET /api2/json/cluster/resources":                        s.resources,
		"GET /api2/json/nodes/{node}/tasks/{upid}/status":         s.taskStatus,
		"GET /api2/json/nodes/{node}/lxc/{vmid}/status/current":   s.about(s.status),
		"GET /api2/json/nodes/{node}/lxc/{vmid}/config":           s.about(settings),
		"GET /api2/json/nodes/{node}/lxc/{vmid}/interfaces":       s.about(s.interfaces),
		"POST /api2/json/nodes/{node}/lxc/{vmid}/status/{action}": s.order,
		"/": func(r *http.Request) any {
			return refuse(http.StatusNotImplemented, "Method '%s %s' not implemented", r.Method, r.URL.Path)
		},
	} {
		mux.Handle(pattern, s.serve(answer))
	}
	server := httptest.NewUnstartedServer(mux)
	server.Config.ErrorLog = log.New(io.Discard, "", 0) // tests of trust break off handshakes
	ca, certificate := certify(tb)
	server.TLS = &tls.Config{Certificates: []tls.Certificate{certificate}}
	server.StartTLS()
	tb.Cleanup(func() {
		server.Close()
		s.halt()
	})

	s.CA = ca
	s.API = config.ProxmoxAPI{
		URL: server.URL, TokenID: "dormouse@pve!wake", TokenSecret: "00000000-5ec2-e700-0000-000000000000",
		Fingerprint: sha256.Sum256(server.Certificate().Raw), PollInterval: 50 * time.Millisecond,
	}
	return s
}

// YAML returns the proxmox section of a server file. Guests follow it, indented by four spaces.
func (s *Server) YAML() string {
	return fmt.Sprintf("proxmox:\n  url: %s\n  token_id: %s\n  token_secret: %s\n  fingerprint: %X\n  poll_interval: %s\n  guests:\n",
		s.API.URL, s.API.TokenID, string(s.API.TokenSecret), s.API.Fingerprint, s.API.PollInterval)
}

// Set replaces the conditions of the cluster.
func (s *Server) Set(cluster Cluster) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cluster = cluster
}

// Requests returns the method and path of each request so far, with any form.
func (s *Server) Requests() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.requests)
}

// handler returns a refusal, or else the data of the answer. s.mu is held.
type handler func(*http.Request) any

type refusal struct {
	status int
	reason string
	// errors names the parameters that are wrong.
	errors map[string]string
}

func refuse(status int, format string, args ...any) refusal {
	return refusal{status: status, reason: fmt.Sprintf(format, args...)}
}

func badParameter(name, problem string) refusal {
	return refusal{http.StatusBadRequest, "Parameter verification failed.", map[string]string{name: problem}}
}

func (s *Server) serve(answer handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		_ = r.ParseForm() // a bad form is an empty one
		s.mu.Lock()
		s.requests = append(s.requests, fmt.Sprint(r.Method, " ", r.URL.Path, " ", r.PostForm.Encode()))
		result, old := s.admit(r, answer), s.cluster.Old
		s.mu.Unlock()
		if no, refused := result.(refusal); refused {
			no.write(w, old)
			return
		}
		w.Header().Set("Content-Type", "application/json;charset=UTF-8")
		_ = json.NewEncoder(w).Encode(map[string]any{"data": result}) // the client may have gone
	}
}

// admit makes Proxmox's checks, in its order.
func (s *Server) admit(r *http.Request, answer handler) any {
	g, privilege := s.guests[vmid(r)], "VM.Audit"
	if r.Method == http.MethodPost {
		privilege = "VM.PowerMgmt"
	}
	switch {
	case len(r.TransferEncoding) > 0:
		return refuse(http.StatusNotImplemented, "chunked transfer encoding not supported")
	case r.Header.Get("Authorization") != "PVEAPIToken="+s.API.TokenID+"="+string(s.API.TokenSecret):
		return refuse(http.StatusUnauthorized, "Authentication failed!")
	case g != nil && g.Denied == privilege:
		return refuse(http.StatusForbidden, "Permission check failed (/vms/%d, %s)", g.VMID, privilege)
	case slices.Contains(s.cluster.Down, r.PathValue("node")):
		return refuse(595, "No route to host")
	}
	return answer(r)
}

func vmid(r *http.Request) int {
	id, _ := strconv.Atoi(r.PathValue("vmid"))
	return id
}

// write takes over the connection, since net/http cannot put a reason in the status line.
func (no refusal) write(w http.ResponseWriter, old bool) {
	conn, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return
	}
	defer conn.Close()
	detail := map[string]any{"data": nil}
	if no.errors != nil {
		detail["errors"] = no.errors
	}
	if !old {
		detail["message"] = no.reason + "\n"
	}
	body, _ := json.Marshal(detail)
	if no.status == http.StatusUnauthorized || no.status >= 595 {
		body = nil // these never reach the formatter
	}
	fmt.Fprintf(conn, "HTTP/1.1 %d %s\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s", no.status, no.reason, len(body), body)
}
