package config

import (
	"cmp"
	"fmt"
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

func (r *routeDraft) basicAuthFields() fields {
	a := ensure(&r.BasicAuth, BasicAuth{Users: map[string]Secret{}, Realm: "Restricted"})
	return fields{
		"realm": value(&a.Realm, parseHeaderValue),
		"users": func(n *node) error {
			words, err := n.words()
			if err != nil {
				return err
			}
			return a.add(words)
		},
		"users_file": value(new(string), func(name string) (string, error) {
			text, err := readRegular(r.dir, name)
			if err != nil {
				return "", err
			}
			var users []string
			for line := range strings.Lines(text) {
				if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
					users = append(users, line)
				}
			}
			return name, a.add(users)
		}),
	}
}

// add takes users as htpasswd writes them. Its faults quote nothing, which might be a password.
func (a *BasicAuth) add(users []string) error {
	for i, user := range users {
		name, hash, _ := strings.Cut(user, ":")
		switch cost, err := bcrypt.Cost([]byte(hash)); {
		case name == "" || err != nil || len(hash) != 60:
			return wrong(fmt.Sprintf("user number %d is not a name, a colon and a bcrypt hash", i+1),
				`make the line with "htpasswd -nB NAME"; in a Compose file, write each $ as $$`)
		case cost > maxBcryptCost:
			return wrong(fmt.Sprintf("the hash of user number %d is too slow to check", i+1), fmt.Sprintf("make it with a cost of at most %d", maxBcryptCost))
		}
		a.Users[name] = Secret(hash)
	}
	return nil
}

func (r *routeDraft) forwardAuthFields() fields {
	a := ensure(&r.ForwardAuth, ForwardAuth{Headers: []string{"Remote-User", "Remote-Name", "Remote-Email", "Remote-Groups"}, Timeout: 5 * time.Second})
	return fields{
		"route": value(&a.Route, parseHost),
		"address": value(&a.URL, func(s string) (url.URL, error) {
			u, err := parseURL(s)
			return *cmp.Or(u, new(url.URL)), err
		}),
		"auth_endpoint": value(&a.endpoint, func(s string) (*url.URL, error) {
			if _, err := parsePath(s); err != nil {
				return nil, err
			}
			return url.ParseRequestURI(s)
		}),
		"headers": values(&a.Headers, parseHeaderName),
		"sign_in": value(&a.SignIn, parseURL),
		"timeout": value(&a.Timeout, parsePositiveDuration),
	}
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
	return nil
}
