package proxmox

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"dormouse/config"
	"dormouse/provider"
)

const (
	// requestTimeout limits one request. Proxmox runs anything that takes longer as a task.
	requestTimeout = 20 * time.Second
	// idleTimeout is below the five seconds after which Proxmox closes an idle
	// connection, since a POST that meets a closed connection cannot be sent again.
	idleTimeout = 3 * time.Second
	// maxResponse limits the size of a response. It is enough for a list of some 30,000 guests.
	maxResponse = 16 << 20
	// maxReason limits how many characters of an error response are quoted.
	maxReason = 300
	// A status from statusNodeUnreachable to 599 means that the node that was asked could not reach the guest's node.
	statusNodeUnreachable = 595
)

// client makes requests to the API of Proxmox, with an API token.
type client struct {
	config.ProxmoxAPI
	http *http.Client
}

// newClient returns a client that trusts the pinned fingerprint if one is set,
// else the configured CA, else the system's roots.
func newClient(settings config.ProxmoxAPI) (*client, error) {
	trust := &tls.Config{MinVersion: tls.VersionTLS12}
	if pin := settings.Fingerprint; pin != [sha256.Size]byte{} {
		trust.InsecureSkipVerify = true // the pin replaces the checks of chain, name and date
		trust.VerifyConnection = func(state tls.ConnectionState) error {
			if got := sha256.Sum256(state.PeerCertificates[0].Raw); got != pin {
				return fmt.Errorf("its certificate has the fingerprint %s, not the pinned one", strings.ReplaceAll(fmt.Sprintf("% X", got), " ", ":"))
			}
			return nil
		}
	} else if settings.CA != "" {
		trust.RootCAs = x509.NewCertPool()
		if !trust.RootCAs.AppendCertsFromPEM([]byte(settings.CA)) {
			return nil, errors.New("set up the Proxmox client: ca holds no certificate; name a copy of /etc/pve/pve-root-ca.pem")
		}
	}
	return &client{settings, &http.Client{
		Timeout:   requestTimeout,
		Transport: &http.Transport{TLSClientConfig: trust, IdleConnTimeout: idleTimeout, MaxIdleConnsPerHost: listConcurrency},
		// Proxmox never redirects, and the token must not be sent anywhere else.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}, nil
}

func (c *client) get(ctx context.Context, path string, into any) error {
	return c.call(ctx, http.MethodGet, path, nil, into)
}

// call sends a request, and decodes the "data" member of the response into the value that into points to.
func (c *client) call(ctx context.Context, method, path string, form url.Values, into any) error {
	req, err := http.NewRequestWithContext(ctx, method, c.URL+"/api2/json"+path, strings.NewReader(form.Encode()))
	if err != nil {
		return err
	}
	// Proxmox undoes percent-encoding in this header.
	req.Header.Set("Authorization", "PVEAPIToken="+strings.ReplaceAll(c.TokenID, "%", "%25")+"="+string(c.TokenSecret))
	if form != nil {
		req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	res, err := c.http.Do(req)
	if err != nil {
		return c.unreachableError(ctx, err)
	}
	defer res.Body.Close()
	body, err := io.ReadAll(io.LimitReader(res.Body, maxResponse))
	switch {
	case err != nil:
		return c.unreachableError(ctx, err)
	case res.StatusCode != http.StatusOK:
		return c.responseError(res, body)
	}
	if err := json.Unmarshal(body, &struct{ Data any }{into}); err != nil {
		return fmt.Errorf("%s does not answer as Proxmox does: %w; check url", c.URL, err)
	}
	return nil
}

// unreachableError wraps a failure to send a request or read its response as
// [provider.ErrUnavailable]. If ctx has ended, it returns the error of ctx.
func (c *client) unreachableError(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if outer, ok := errors.AsType[*url.Error](err); ok {
		err = outer.Err // the request's URL would add nothing
	}
	return fmt.Errorf("%w: Proxmox at %s: %w; check url, and fingerprint or ca", provider.ErrUnavailable, c.URL, err)
}

// apiError is a response with a status other than 200.
type apiError struct {
	status int
	reason string
}

func (r *apiError) Error() string { return fmt.Sprintf("Proxmox answers %d %s", r.status, r.reason) }

// hasReason reports whether err is an apiError whose reason contains words. Only the reason tells one 500 from another.
func hasReason(err error, words string) bool {
	r, ok := errors.AsType[*apiError](err)
	return ok && strings.Contains(r.reason, words)
}

// responseError returns the apiError for a response. If the status calls for it, that is
// wrapped as [provider.ErrRefused] or [provider.ErrUnavailable], with advice.
func (c *client) responseError(res *http.Response, body []byte) error {
	var detail struct {
		Message string
		Errors  map[string]string
	}
	_ = json.Unmarshal(body, &detail) // often only the status line has the reason
	_, phrase, _ := strings.Cut(res.Status, " ")
	reason := strings.TrimSpace(cmp.Or(detail.Message, phrase))
	for _, parameter := range slices.Sorted(maps.Keys(detail.Errors)) {
		reason += fmt.Sprintf(" (%s: %s)", parameter, strings.TrimSpace(detail.Errors[parameter]))
	}
	reason = strings.ReplaceAll(reason, string(c.TokenSecret), c.TokenSecret.String()) // a proxy in between may echo it
	err := &apiError{res.StatusCode, fmt.Sprintf("%.*s", maxReason, reason)}

	switch status := res.StatusCode; {
	case status == http.StatusUnauthorized:
		return fmt.Errorf("%w: %w; check token_id and token_secret, and that the token has not expired", provider.ErrRefused, err)
	case status == http.StatusForbidden:
		return fmt.Errorf("%w: %w; give both %s and its user VM.Audit and VM.PowerMgmt on the guest", provider.ErrRefused, err, c.TokenID)
	case status >= statusNodeUnreachable, status >= http.StatusBadGateway && status <= http.StatusGatewayTimeout, hasReason(err, "no quorum"):
		return fmt.Errorf("%w: %w; check that the guest's node is up and in its cluster", provider.ErrUnavailable, err)
	}
	return err
}
