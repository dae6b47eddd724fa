// Package api is the admin API, and the client that the commands use.
// openapi.yaml, beside this file, describes it.
package api

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"

	"dormouse/internal/catalog"
	"dormouse/internal/cluster"
	"dormouse/internal/event"
	"dormouse/internal/history"
	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/internal/tenant"
	"dormouse/watcher"
	"dormouse/web"
)

const (
	prefix   = "/api/v1"
	fileType = "application/octet-stream"
)

// Admin is what the API is about.
type Admin struct {
	Token   string
	View    func() catalog.View
	Tenants *tenant.Manager
	State   *state.Manager
	Store   *store.Store
	Backup  func(context.Context) (Backup, error)
	Feed    *event.Feed
	History *history.History
	Metrics http.Handler
	// Cluster is nil with SQLite. Drain hands this node's tenants over.
	Cluster *cluster.Node
	Drain   func(context.Context) error
}

type route struct {
	method, path string
	serve        http.HandlerFunc
}

func (a *Admin) routes() []route {
	return []route{
		{http.MethodGet, "/{$}", serveDashboard},
		{http.MethodGet, "/metrics", a.Metrics.ServeHTTP},
		{http.MethodGet, prefix + "/services", a.listServices},
		{http.MethodGet, prefix + "/services/{name}", a.driveService(nil)},
		{http.MethodPost, prefix + "/services/{name}/wake", a.driveService((*watcher.Service).Wake)},
		{http.MethodPost, prefix + "/services/{name}/sleep", a.driveService(weighAndSleep)},
		{http.MethodGet, prefix + "/events", a.streamEvents()},
		{http.MethodGet, prefix + "/activity", answer(a.listActivity)},
		{http.MethodGet, prefix + "/history", answer(a.listDays)},
		{http.MethodPost, prefix + "/backup", answer(a.backup)},
		{http.MethodGet, prefix + "/nodes", answer(a.listNodes)},
		{http.MethodPost, prefix + "/nodes/{name}/drain", a.atNode(a.Drain)},
		{http.MethodPost, prefix + "/nodes/{name}/resume", a.atNode(a.resumeNode)},
		{http.MethodGet, prefix + "/pools", answer(a.listPools)},
		{http.MethodGet, prefix + "/pools/{id}", answer(a.getPool)},
		{http.MethodPost, prefix + "/pools/{id}/accept-sink", answer(a.acceptSink)},
		{http.MethodGet, prefix + "/containers", answer(a.listContainers)},
		{http.MethodGet, prefix + "/tenants", answer(a.listTenants)},
		{http.MethodGet, prefix + "/tenants/{id}", answer(a.tenantStatus)},
		{http.MethodDelete, prefix + "/tenants/{id}", answer(a.deleteTenant)},
		{http.MethodGet, prefix + "/tenants/{id}/status", answer(a.tenantStatus)},
		{http.MethodPost, prefix + "/tenants/{id}/claim", answer(a.claim)},
		{http.MethodPost, prefix + "/tenants/{id}/release", answer(a.release)},
		{http.MethodPost, prefix + "/tenants/{id}/sync", answer(a.sync)},
		{http.MethodGet, prefix + "/tenants/{id}/snapshots", answer(a.listSnapshots)},
		{http.MethodDelete, prefix + "/tenants/{id}/snapshots/{snapshot}", answer(a.deleteSnapshot)},
		{http.MethodPost, prefix + "/tenants/{id}/verify", answer(a.verify)},
		{http.MethodPost, prefix + "/tenants/{id}/restore", answer(a.restore)},
		{http.MethodGet, prefix + "/tenants/{id}/export", a.export},
		{http.MethodPut, prefix + "/tenants/{id}/import", a.importArchive},
		{http.MethodPut, prefix + "/tenants/{id}/pin", answer(a.pin)},
		{http.MethodDelete, prefix + "/tenants/{id}/pin", answer(a.pin)},
		{http.MethodPost, prefix + "/tenants/{id}/exec", answer(a.exec)},
		{http.MethodGet, prefix + "/tenants/{id}/files", a.withFiles(readFile)},
		{http.MethodGet, prefix + "/tenants/{id}/files/{path...}", a.withFiles(readFile)},
		{http.MethodPut, prefix + "/tenants/{id}/files/{path...}", a.withFiles(writeFile)},
		{http.MethodGet, prefix + "/cache", answer(a.cacheStatus)},
		{http.MethodGet, prefix + "/cache/entries", answer(a.listCache)},
		{http.MethodPost, prefix + "/cache/evict", answer(a.evict)},
	}
}

// Handler serves the admin listener. Only /healthz is open without the token.
func (a *Admin) Handler() http.Handler {
	rest := a.requireToken(requireSameOrigin(requirePlainPath(a.mux())))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Path != "/healthz" || r.Method != http.MethodGet && r.Method != http.MethodHead:
			rest.ServeHTTP(w, r)
		case a.Cluster != nil && !a.Cluster.Live():
			Explain(cluster.ErrLapsed).send(w)
		default:
			fmt.Fprintln(w, "ok")
		}
	})
}

// PeerHandler serves the calls that other nodes pass on, having checked their token.
func (a *Admin) PeerHandler() http.Handler { return a.mux() }

func (a *Admin) mux() http.Handler {
	guarded := http.NewServeMux()
	methods := map[string][]string{}
	for _, r := range a.routes() {
		guarded.Handle(r.method+" "+r.path, allowUploads(a.atOwner(r)))
		methods[r.path] = append(methods[r.path], r.method)
	}
	for path, allowed := range methods {
		guarded.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Allow", strings.Join(allowed, ", "))
			fail(w, http.StatusMethodNotAllowed, "method_not_allowed", fmt.Sprintf("%s is not allowed here; use %s", r.Method, strings.Join(allowed, " or ")))
		})
	}
	guarded.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		fail(w, http.StatusNotFound, "not_found", "there is no such route; the API is under "+prefix)
	})
	return guarded
}

// requirePlainPath refuses what ServeMux would redirect. A client that followed
// would take files/../../other/files/x to another tenant.
func requirePlainPath(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		path := r.URL.EscapedPath()
		if strings.Contains(path, "//") || strings.Contains(path+"/", "/./") || strings.Contains(path+"/", "/../") {
			fail(w, http.StatusBadRequest, "bad_path", `a part of the path is empty, "." or ".."; name the tenant and the file in full`)
			return
		}
		next.ServeHTTP(w, r)
	})
}

func (a *Admin) requireToken(next http.Handler) http.Handler {
	want := sha256.Sum256([]byte(a.Token)) // equal lengths, so that timing tells nothing
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		got := sha256.Sum256([]byte(strings.TrimSpace(token)))
		if a.Token == "" || !strings.EqualFold(scheme, "Bearer") || subtle.ConstantTimeCompare(got[:], want[:]) != 1 {
			w.Header().Set("WWW-Authenticate", "Bearer")
			if opensDashboard(r) {
				web.ServeDashboard(w, http.StatusUnauthorized)
				return
			}
			fail(w, http.StatusUnauthorized, "unauthorized",
				"the admin token is missing or wrong; it is DORMOUSE_ADMIN_TOKEN, or else in the server's data directory")
			return
		}
		next.ServeHTTP(w, r)
	})
}

func fail(w http.ResponseWriter, status int, code, message string) {
	reply(w, status, Error{Message: message, Code: code})
}

func reply[T Body](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only if the client has left
}
