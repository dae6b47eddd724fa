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

// maxBcryptCost keeps one guess from taking seconds of processor time.
const maxBcryptCost = 14

// BasicAuth asks clients for a name and a password.
type BasicAuth struct {
	// Users holds a bcrypt hash for each name.
	Users map[string]Secret
	Realm string

	// Kept apart, so that a more exact label replaces the users of a wider one rather than adding to them.
	listed, filed map[string]Secret
}

// ForwardAuth asks another server whether a request may pass.
type ForwardAuth struct {
	// Route is the alias of that server, unless it is reached by URL.
	Route string
	// URL has only a path, and perhaps a query, where Route is set.
	URL url.URL
	// Headers are taken from the server's answer for the app, and never from the client.
	Headers []string
	// SignIn, if set, is where a browser is sent in place of a 401.
	SignIn  *url.URL
	Timeout time.Duration

	endpoint *url.URL
}

// IdentityHeaders returns those by which apps commonly learn from a proxy who has signed in.
func IdentityHeaders() []string {
	return []string{"Remote-User", "Remote-Name", "Remote-Email", "Remote-Groups"}
}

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
		"users_file": value(&a.filed, func(name string) (map[string]Secret, error) {
			text, err := readRegular(r.dir, name)
			if err != nil {
				return nil, err
			}
			var users []string
			for line := range strings.Lines(text) {
				if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
					users = append(users, line)
				}
			}
			return parseUsers(users)
		}),
	}
}

// parseUsers takes them as htpasswd writes them. Its faults quote nothing, which might be a password.
func parseUsers(users []string) (map[string]Secret, error) {
	hashes := map[string]Secret{}
	for i, user := range users {
		name, hash, _ := strings.Cut(user, ":")
		switch cost, err := bcrypt.Cost([]byte(hash)); {
		case name == "" || err != nil || len(hash) != 60:
			return nil, wrong(fmt.Sprintf("user number %d is not a name, a colon and a bcrypt hash", i+1),
				`make the line with "htpasswd -nB NAME"; in a Compose file, write each $ as $$`)
		case cost > maxBcryptCost:
			return nil, wrong(fmt.Sprintf("the hash of user number %d is too slow to check", i+1), fmt.Sprintf("make it with a cost of at most %d", maxBcryptCost))
		}
		hashes[name] = Secret(hash)
	}
	return hashes, nil
}

func (a *BasicAuth) finish() {
	a.Users = map[string]Secret{}
	maps.Copy(a.Users, a.filed)
	maps.Copy(a.Users, a.listed)
}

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

// parseRequestURI takes a path, and perhaps a query.
func parseRequestURI(s string) (*url.URL, error) {
	if _, err := parsePath(s); err != nil {
		return nil, err
	}
	return url.ParseRequestURI(s)
}

// finish fills in GoDoxy's defaults, which are for Tinyauth.
func (a *ForwardAuth) finish() error {
	if a.Route != "" && a.URL.Host != "" {
		return wrong("forward_auth has both a route and an address", "remove one of the two")
	}
	if a.URL.Host == "" {
		a.Route, a.URL.Path = cmp.Or(a.Route, "tinyauth"), "/api/auth/traefik"
	}
	if e := a.endpoint; e != nil {
		a.URL.Path, a.URL.RawPath, a.URL.RawQuery = e.Path, e.RawPath, e.RawQuery
	}
	if a.URL.Path == "" { // a front page answers 200, which would let everybody in
		return wrong("the address of forward_auth has no path", "add that of the server's check, such as /api/authz/forward-auth or /oauth2/auth")
	}
	return nil
}
