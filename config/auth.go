package config

import (
	"cmp"
	"fmt"
	"maps"
	"net/url"
	"strings"
	"time"

	"golang.org/x/crypto/bcrypt"
)

// maxBcryptCost keeps one password guess from taking seconds of CPU time.
const maxBcryptCost = 14

// BasicAuth is the guard that asks clients for a user name and a password.
type BasicAuth struct {
	// Users maps each user name to the bcrypt hash of its password.
	Users map[string]Secret
	// Realm is the realm in the WWW-Authenticate header of a 401 response.
	Realm string

	// listed and fromFile come from the settings users and users_file. They are kept apart until all labels are
	// read, so that a more exact label replaces the users of a wider label rather than adding to them.
	listed, fromFile map[string]Secret
}

// ForwardAuth is the guard that asks an authentication server whether a request may pass.
type ForwardAuth struct {
	// Route is the alias of the route that leads to the server. It is empty if URL names the server's host.
	Route string
	// URL is the address of the server's check. If Route is set, it has only a path and perhaps a query.
	URL url.URL
	// Headers names the headers that are copied from the server's response to the
	// request for the app. A client's own values for them are never passed on.
	Headers []string
	// SignIn, if set, is the address that a browser is redirected to in place of a 401 response.
	SignIn *url.URL
	// Timeout limits one call to the server.
	Timeout time.Duration

	endpoint *url.URL
}

// IdentityHeaders returns the headers in which a proxy commonly tells an app who has signed in.
func IdentityHeaders() []string {
	return []string{"Remote-User", "Remote-Name", "Remote-Email", "Remote-Groups"}
}

// basicAuthFields turns basic authentication on for the route, and returns the readers of its options.
func (r *routeDraft) basicAuthFields() fields {
	a := ensure(&r.BasicAuth, BasicAuth{Realm: "Restricted"})
	return fields{
		"realm": value(&a.Realm, parseHeaderValue),
		"users": func(n *node) error {
			words, err := n.words()
			if err == nil {
				a.listed, err = parseUsers(words)
			}
			return err
		},
		"users_file": value(&a.fromFile, func(name string) (map[string]Secret, error) {
			text, err := r.readRegularText(name)
			if err != nil {
				return nil, err
			}
			return parseUsers(contentLines(text))
		}),
	}
}

// parseUsers maps user names to bcrypt hashes, given lines in the format of htpasswd. It rejects a
// cost above maxBcryptCost. Its errors do not quote a line, which might contain a password.
func parseUsers(users []string) (map[string]Secret, error) {
	hashes := map[string]Secret{}
	for i, user := range users {
		name, hash, _ := strings.Cut(user, ":")
		switch cost, err := bcrypt.Cost([]byte(hash)); {
		case name == "" || err != nil || len(hash) != 60:
			return nil, invalid(fmt.Sprintf("user number %d is not a name, a colon and a bcrypt hash", i+1),
				`make the line with "htpasswd -nB NAME"; in a Compose file, write each $ as $$`)
		case cost > maxBcryptCost:
			return nil, invalid(fmt.Sprintf("the hash of user number %d is too slow to check", i+1), fmt.Sprintf("make it with a cost of at most %d", maxBcryptCost))
		}
		hashes[name] = Secret(hash)
	}
	return hashes, nil
}

// mergeUsers sets Users from the users file and the users setting. The setting wins for a name that is in both.
func (a *BasicAuth) mergeUsers() {
	a.Users = map[string]Secret{}
	maps.Copy(a.Users, a.fromFile)
	maps.Copy(a.Users, a.listed)
}

// forwardAuthFields turns forward authentication on for the route, and returns the readers of its options.
func (r *routeDraft) forwardAuthFields() fields {
	a := ensure(&r.ForwardAuth, ForwardAuth{Headers: IdentityHeaders(), Timeout: 5 * time.Second})
	return fields{
		"route": value(&a.Route, parseAlias),
		"address": value(&a.URL, func(s string) (url.URL, error) {
			u, err := parseURL(s)
			return *cmp.Or(u, new(url.URL)), err
		}),
		"auth_endpoint": value(&a.endpoint, parseRequestURI),
		"headers":       values(&a.Headers, parseHeaderName),
		"sign_in": value(&a.SignIn, func(s string) (*url.URL, error) {
			if strings.HasPrefix(s, "/") {
				return parseRequestURI(s)
			}
			return parseURL(s)
		}),
		"timeout": value(&a.Timeout, parsePositiveDuration),
	}
}

// parseRequestURI parses a path with an optional query.
func parseRequestURI(s string) (*url.URL, error) {
	if _, err := parsePath(s); err != nil {
		return nil, err
	}
	return url.ParseRequestURI(s)
}

// finish completes URL and Route. Without an address it uses GoDoxy's defaults, which are for Tinyauth, and auth_endpoint
// replaces the path and query. It returns an error if both a route and an address are set, or if the URL has no path.
func (a *ForwardAuth) finish() error {
	if a.Route != "" && a.URL.Host != "" {
		return invalid("forward_auth has both a route and an address", "remove one of the two")
	}
	if a.URL.Host == "" {
		a.Route, a.URL.Path = cmp.Or(a.Route, "tinyauth"), "/api/auth/traefik"
	}
	if e := a.endpoint; e != nil {
		a.URL.Path, a.URL.RawPath, a.URL.RawQuery = e.Path, e.RawPath, e.RawQuery
	}
	if a.URL.Path == "" { // a front page responds with 200, which would let everybody in
		return invalid("the address of forward_auth has no path", "add that of the server's check, such as /api/authz/forward-auth or /oauth2/auth")
	}
	return nil
}
