// Package api is the admin API, and the client that the commands use.
// openapi.yaml, beside this file, describes it.
package api

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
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

// Admin serves the admin API. Its fields are the parts of the server that the API reads and controls.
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
	// Cluster is nil with SQLite. Drain hands this node's tenants over to the other nodes.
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
		{http.MethodGet, prefix + "/services", a.serveOverview},
		{http.MethodGet, prefix + "/services/{name}", a.serviceAction(nil)},
		{http.MethodPost, prefix + "/services/{name}/wake", a.serviceAction((*watcher.Service).Wake)},
		{http.MethodPost, prefix + "/services/{name}/sleep", a.serviceAction(measureAndSleep)},
		{http.MethodGet, prefix + "/events", a.streamEvents()},
		{http.MethodGet, prefix + "/activity", withPaging(a.listActivity)},
		{http.MethodGet, prefix + "/history", withPaging(a.listDays)},
		{http.MethodPost, prefix + "/backup", jsonHandler(a.backup)},
		{http.MethodGet, prefix + "/nodes", jsonHandler(a.listNodes)},
		{http.MethodPost, prefix + "/nodes/{name}/drain", a.nodeAction(a.Drain)},
		{http.MethodPost, prefix + "/nodes/{name}/resume", a.nodeAction(a.resumeNode)},
		{http.MethodGet, prefix + "/pools", withPaging(a.listPools)},
		{http.MethodGet, prefix + "/pools/{id}", jsonHandler(a.getPool)},
		{http.MethodPost, prefix + "/pools/{id}/accept-sink", jsonHandler(a.acceptSink)},
		{http.MethodGet, prefix + "/containers", withPaging(a.listContainers)},
		{http.MethodGet, prefix + "/tenants", withPaging(a.listTenants)},
		{http.MethodGet, prefix + "/tenants/{id}", jsonHandler(a.tenantStatus)},
		{http.MethodDelete, prefix + "/tenants/{id}", withBody(a.deleteTenant)},
		{http.MethodGet, prefix + "/tenants/{id}/status", jsonHandler(a.tenantStatus)},
		{http.MethodPost, prefix + "/tenants/{id}/claim", withBody(a.claim)},
		{http.MethodPost, prefix + "/tenants/{id}/release", withBody(a.release)},
		{http.MethodPost, prefix + "/tenants/{id}/sync", withBody(a.sync)},
		{http.MethodGet, prefix + "/tenants/{id}/snapshots", withParsed(a.findTenant, a.listSnapshots)},
		{http.MethodDelete, prefix + "/tenants/{id}/snapshots/{snapshot}", withParsed(a.findTenant, a.deleteSnapshot)},
		{http.MethodPost, prefix + "/tenants/{id}/verify", withBody(a.verify)},
		{http.MethodPost, prefix + "/tenants/{id}/restore", withBody(a.restore)},
		{http.MethodGet, prefix + "/tenants/{id}/export", a.export},
		{http.MethodPut, prefix + "/tenants/{id}/import", a.importArchive},
		{http.MethodPut, prefix + "/tenants/{id}/pin", withBody(a.pinOrUnpin)},
		{http.MethodDelete, prefix + "/tenants/{id}/pin", withBody(a.pinOrUnpin)},
		{http.MethodPost, prefix + "/tenants/{id}/exec", withBody(a.exec)},
		{http.MethodGet, prefix + "/tenants/{id}/files", a.withFiles(readFile)},
		{http.MethodGet, prefix + "/tenants/{id}/files/{path...}", a.withFiles(readFile)},
		{http.MethodPut, prefix + "/tenants/{id}/files/{path...}", a.withFiles(writeFile)},
		{http.MethodGet, prefix + "/cache", jsonHandler(a.cacheStatus)},
		{http.MethodGet, prefix + "/cache/entries", withPaging(a.listCache)},
		{http.MethodPost, prefix + "/cache/evict", withBody(a.evict)},
	}
}

// Handler returns the handler of the admin listener. /healthz needs no token, and reports a failure while this
// node has lapsed. Every other request has to pass requireToken, requireSameOrigin and requireCleanPath.
func (a *Admin) Handler() http.Handler {
	rest := a.requireToken(requireSameOrigin(requireCleanPath(a.mux())))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Path != "/healthz" || r.Method != http.MethodGet && r.Method != http.MethodHead:
			rest.ServeHTTP(w, r)
		case a.Cluster != nil && !a.Cluster.Live():
			Explain(cluster.ErrLapsed).write(w)
		default:
			fmt.Fprintln(w, "ok")
		}
	})
}

// PeerHandler returns the handler for requests that other nodes forward. It asks
// for no token, since the forwarding node has checked it.
func (a *Admin) PeerHandler() http.Handler { return a.mux() }

// mux returns a handler for all routes, without authentication. In a cluster it forwards requests as
// routeToOwner says. It responds in JSON to an unknown path or method.
func (a *Admin) mux() http.Handler {
	mux := http.NewServeMux()
	methods := map[string][]string{}
	for _, r := range a.routes() {
		mux.Handle(r.method+" "+r.path, extendUploadDeadline(a.routeToOwner(r)))
		methods[r.path] = append(methods[r.path], r.method)
	}
	for path, allowed := range methods {
		mux.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Allow", strings.Join(allowed, ", "))
			writeError(w, http.StatusMethodNotAllowed, "method_not_allowed", fmt.Sprintf("%s is not allowed here; use %s", r.Method, strings.Join(allowed, " or ")))
		})
	}
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		writeError(w, http.StatusNotFound, "not_found", "there is no such route; the API is under "+prefix)
	})
	return mux
}

// requireCleanPath refuses a path with an empty, "." or ".." segment, which ServeMux would redirect. A
// client that followed the redirect would take files/../../other/files/x to another tenant.
func requireCleanPath(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		path := r.URL.EscapedPath()
		if strings.Contains(path, "//") || strings.Contains(path+"/", "/./") || strings.Contains(path+"/", "/../") {
			writeError(w, http.StatusBadRequest, "bad_path", `a part of the path is empty, "." or ".."; name the tenant and the file in full`)
			return
		}
		next.ServeHTTP(w, r)
	})
}

// requireToken responds with 401 unless the request has the admin token as its bearer token. For a
// browser's visit to the dashboard, the body of that response is the dashboard's page.
func (a *Admin) requireToken(next http.Handler) http.Handler {
	want := sha256.Sum256([]byte(a.Token)) // hashes have equal lengths, so the time of the comparison reveals nothing
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		got := sha256.Sum256([]byte(strings.TrimSpace(token)))
		if a.Token == "" || !strings.EqualFold(scheme, "Bearer") || subtle.ConstantTimeCompare(got[:], want[:]) != 1 {
			w.Header().Set("WWW-Authenticate", "Bearer")
			if isDashboardVisit(r) {
				web.ServeDashboard(w, http.StatusUnauthorized)
				return
			}
			writeError(w, http.StatusUnauthorized, "unauthorized",
				"the admin token is missing or wrong; it is DORMOUSE_ADMIN_TOKEN, or else in the server's data directory")
			return
		}
		next.ServeHTTP(w, r)
	})
}

func serveDashboard(w http.ResponseWriter, _ *http.Request) { web.ServeDashboard(w, http.StatusOK) }

// isDashboardVisit reports whether r is a browser's request for the dashboard's page. Such a
// request cannot carry the token. The page may be sent without it because the page contains
// no data, and sends the token with each request that it makes.
func isDashboardVisit(r *http.Request) bool {
	return r.Method == http.MethodGet && r.URL.Path == "/" && strings.Contains(r.Header.Get("Accept"), "text/html")
}

// requireSameOrigin refuses a request that would change something if a page of another origin made the browser
// send it. Such a request has no token, unless a proxy in front of us adds it for its users.
func requireSameOrigin(next http.Handler) http.Handler {
	protection := http.NewCrossOriginProtection()
	protection.SetDenyHandler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		writeError(w, http.StatusForbidden, "cross_origin", "a page of another origin may change nothing here; use the dashboard, or call the API from a server")
	}))
	return protection.Handler(next)
}
