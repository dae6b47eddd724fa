package web

import (
	"crypto/rand"
	"embed"
	"fmt"
	"net/http"
	"text/template"
)

//go:embed dashboard page.css dormouse.svg
var dashboardFiles embed.FS

// dashboard is a text template, since it only joins files and is given no data that would need escaping.
var dashboard = template.Must(template.ParseFS(dashboardFiles, "dashboard/*", "page.css", "dormouse.svg"))

// ServeDashboard responds with the dashboard's page. The page contains no data:
// its script gets that from the admin API.
func ServeDashboard(w http.ResponseWriter, status int) {
	nonce := rand.Text()
	h := w.Header()
	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set("Cache-Control", "no-store")
	h.Set("Referrer-Policy", "no-referrer")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("X-Frame-Options", "DENY")
	// With trusted types and no policy to make them, the browser lets no string become markup.
	h.Set("Content-Security-Policy", fmt.Sprintf(
		"default-src 'none'; style-src 'nonce-%[1]s'; script-src 'nonce-%[1]s'; connect-src 'self'; img-src data:; "+
			"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'", nonce))
	w.WriteHeader(status)
	_ = dashboard.ExecuteTemplate(w, "index.html", nonce) // fails only if the visitor has left
}
