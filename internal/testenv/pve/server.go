// Package pve is a fake Proxmox VE cluster for tests, modelled on the source of
// its API. Its guests are processes of the test app.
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
	// API has the token, the pinned certificate and a short poll interval.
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

// Cluster holds the conditions of the whole cluster that a test may change.
type Cluster struct {
	// Down lists the nodes that cannot be reached.
	Down []string
	// Stale keeps the statuses in the list of guests as they are. Otherwise they are one request behind.
	Stale bool
	// Old responds as version 8.1 does: an error's reason is only in the status line,
	// and an interface has one address of each family.
	Old bool
}

// New starts a cluster that lasts as long as the test. app is the path of the test app.
func New(tb testing.TB, app string) *Server {
	tb.Helper()
	s := &Server{tb: tb, app: app, guests: map[int]*guest{}, tasks: map[string]*task{}, dumps: map[string]int{}}
	mux := http.NewServeMux()
	for pattern, handle := range map[string]handler{
		"GET /api2/json/cluster/resources":                        s.resourcesLocked,
		"GET /api2/json/nodes/{node}/tasks/{upid}/status":         s.taskStatusLocked,
		"GET /api2/json/nodes/{node}/lxc/{vmid}/status/current":   s.guestHandler(s.statusLocked),
		"GET /api2/json/nodes/{node}/lxc/{vmid}/config":           s.guestHandler(settingsLocked),
		"GET /api2/json/nodes/{node}/lxc/{vmid}/interfaces":       s.guestHandler(s.interfacesLocked),
		"POST /api2/json/nodes/{node}/lxc/{vmid}/status/{action}": s.startTaskLocked,
		"/": func(r *http.Request) any {
			return newAPIError(http.StatusNotImplemented, "Method '%s %s' not implemented", r.Method, r.URL.Path)
		},
	} {
		mux.Handle(pattern, s.serve(handle))
	}
	server := httptest.NewUnstartedServer(mux)
	server.Config.ErrorLog = log.New(io.Discard, "", 0) // tests of trust break off handshakes
	ca, certificate := newCertificates(tb)
	server.TLS = &tls.Config{Certificates: []tls.Certificate{certificate}}
	server.StartTLS()
	tb.Cleanup(func() {
		server.Close()
		s.shutDown()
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

// handler returns an apiError, or else the data of the response. It is called with the server's mu held.
type handler func(*http.Request) any

type apiError struct {
	status int
	reason string
	// errors names the parameters that are wrong.
	errors map[string]string
}

func newAPIError(status int, format string, args ...any) apiError {
	return apiError{status: status, reason: fmt.Sprintf(format, args...)}
}

func badParameter(name, problem string) apiError {
	return apiError{http.StatusBadRequest, "Parameter verification failed.", map[string]string{name: problem}}
}

// serve adapts a handler to HTTP. It records each request, and checks its access before it calls handle.
func (s *Server) serve(handle handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		_ = r.ParseForm() // a bad form is an empty one
		s.mu.Lock()
		s.requests = append(s.requests, fmt.Sprint(r.Method, " ", r.URL.Path, " ", r.PostForm.Encode()))
		result, old := s.checkAndHandleLocked(r, handle), s.cluster.Old
		s.mu.Unlock()
		if failure, failed := result.(apiError); failed {
			failure.write(w, old)
			return
		}
		w.Header().Set("Content-Type", "application/json;charset=UTF-8")
		_ = json.NewEncoder(w).Encode(map[string]any{"data": result}) // the client may have gone
	}
}

// checkAndHandleLocked makes the checks that Proxmox makes, in the same order, and calls handle if they pass.
func (s *Server) checkAndHandleLocked(r *http.Request, handle handler) any {
	g, privilege := s.guests[vmid(r)], "VM.Audit"
	if r.Method == http.MethodPost {
		privilege = "VM.PowerMgmt"
	}
	switch {
	case len(r.TransferEncoding) > 0:
		return newAPIError(http.StatusNotImplemented, "chunked transfer encoding not supported")
	case r.Header.Get("Authorization") != "PVEAPIToken="+s.API.TokenID+"="+string(s.API.TokenSecret):
		return newAPIError(http.StatusUnauthorized, "Authentication failed!")
	case g != nil && g.Denied == privilege:
		return newAPIError(http.StatusForbidden, "Permission check failed (/vms/%d, %s)", g.VMID, privilege)
	case slices.Contains(s.cluster.Down, r.PathValue("node")):
		return newAPIError(595, "No route to host")
	}
	return handle(r)
}

func vmid(r *http.Request) int {
	id, _ := strconv.Atoi(r.PathValue("vmid"))
	return id
}

// write sends the error as a response. It takes over the connection, since
// net/http cannot put a reason in the status line.
func (e apiError) write(w http.ResponseWriter, old bool) {
	conn, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return
	}
	defer conn.Close()
	detail := map[string]any{"data": nil}
	if e.errors != nil {
		detail["errors"] = e.errors
	}
	if !old {
		detail["message"] = e.reason + "\n"
	}
	body, _ := json.Marshal(detail)
	if e.status == http.StatusUnauthorized || e.status >= 595 {
		body = nil // these never reach the formatter
	}
	fmt.Fprintf(conn, "HTTP/1.1 %d %s\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s", e.status, e.reason, len(body), body)
}
