package config

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"time"
)

const (
	defaultPollInterval = 5 * time.Second
	// minVMID and maxVMID are the limits that Proxmox sets on a guest's id.
	minVMID, maxVMID = 100, 999_999_999
)

// Proxmox describes a Proxmox VE host or cluster, and those of its guests that are services.
type Proxmox struct {
	ProxmoxAPI
	Guests []Guest
}

// ProxmoxAPI says how to reach the API of Proxmox. Its values can be compared with ==.
type ProxmoxAPI struct {
	// URL is the address of the host, without the path /api2/json. It is empty if Proxmox is not configured.
	URL string
	// TokenID, of the form USER@REALM!NAME, and TokenSecret are the API token.
	TokenID     string
	TokenSecret Secret
	// Fingerprint, unless it is zero, is the SHA-256 hash of the only certificate to accept.
	Fingerprint [sha256.Size]byte
	// CA, if set, is the PEM text of the certificate authorities to trust in place of the system's.
	CA string
	// PollInterval is the time between two requests for the list of guests.
	PollInterval time.Duration
}

// Guest is a service that runs as an LXC container on Proxmox.
type Guest struct {
	Service
	// VMID is the guest's numeric id in Proxmox.
	VMID int
	// Host, if set, is the guest's address. Otherwise dormouse asks Proxmox for it.
	Host string
	// Interface names the network interface whose address is used. If it is empty, the guest's first is used.
	Interface string
}

// readProxmox reads the server file's proxmox section, unless that is null. If none of its settings has
// an error, it stores them in r.Proxmox, and returns the result of checking them against each other.
func (r *serverReader) readProxmox(n *node) error {
	if n.null {
		return nil
	}
	p := Proxmox{ProxmoxAPI: ProxmoxAPI{PollInterval: defaultPollInterval}}
	secret := atMostOnce(new(string), optional(value(&p.TokenSecret, fromEnvironment(parseTokenSecret))))
	found := r.readSection(n, fields{
		"url":           value(&p.URL, parseProxmoxURL),
		"token_id":      value(&p.TokenID, fromEnvironment(parseTokenID)),
		"token_secret":  secret,
		"secret":        secret,
		"fingerprint":   value(&p.Fingerprint, parseFingerprint),
		"ca":            value(&p.CA, r.readProxmoxCA),
		"poll_interval": value(&p.PollInterval, parsePositiveDuration),
		"no_tls_verify": func(*node) error {
			return invalid("dormouse sends the token only to a host that it has verified", "remove it, and set fingerprint or ca")
		},
		"guests": r.entries(strings.ToLower, func(n *node) error { return r.readGuest(n, &p) }),
	})
	if found.HasErrors() {
		return nil
	}
	r.Proxmox = p
	return p.check()
}

// check returns an error if the URL or the token is missing, or if both a fingerprint and a CA are set.
func (a ProxmoxAPI) check() error {
	switch {
	case a.URL == "":
		return invalid("Proxmox has no url", "add one, such as https://pve.example.com:8006")
	case a.TokenID == "" || a.TokenSecret == "":
		return invalid("Proxmox needs token_id and token_secret", "make a token under Datacenter, Permissions, API Tokens")
	case a.Fingerprint != [sha256.Size]byte{} && a.CA != "":
		return invalid("fingerprint and ca are two ways to trust Proxmox", "remove one of the two")
	}
	return nil
}

// readGuest reads one entry of the proxmox section's guests, and appends it to p.Guests. Its VMID must be unique.
func (r *serverReader) readGuest(n *node, p *Proxmox) error {
	var g Guest
	found := r.readService(n, &g.Service, fields{
		"vmid":      value(&g.VMID, between(minVMID, maxVMID)),
		"host":      value(&g.Host, parseHostOrIP),
		"interface": value(&g.Interface, parseText),
	})
	duplicate := slices.IndexFunc(p.Guests, func(other Guest) bool { return other.VMID == g.VMID })
	p.Guests = append(p.Guests, g)
	switch {
	case found.HasErrors():
	case g.VMID == 0:
		return invalid("the guest has no vmid", "add its number in Proxmox, such as vmid: 101")
	case duplicate >= 0: // each service would put the other to sleep
		return invalid(fmt.Sprintf("guest %d is already the service %q", g.VMID, p.Guests[duplicate].Name), "give that service the routes of both")
	}
	return nil
}

// parseProxmoxURL parses the HTTPS address of a Proxmox host. It accepts and
// removes the path /api2/json, which GoDoxy requires.
func parseProxmoxURL(s string) (string, error) {
	u, err := parseURL(s)
	if err != nil || u.Scheme != "https" || u.User != nil || strings.ContainsAny(s, "?#") {
		return "", invalid("this is not the address of a Proxmox", "write one such as https://pve.example.com:8006, with no user, query or fragment")
	}
	return strings.TrimSuffix(strings.TrimRight(u.String(), "/"), "/api2/json"), nil
}

// parseTokenID checks an API token's id. Its error does not quote s, which often includes the secret by mistake.
func parseTokenID(s string) (string, error) {
	user, name, _ := strings.Cut(s, "!")
	if !strings.Contains(user, "@") || name == "" || strings.ContainsFunc(s, notInToken) {
		return "", invalid("this is not a token's id", "write it as USER@REALM!NAME, and the secret as token_secret")
	}
	return s, nil
}

// parseTokenSecret rejects a secret that contains a space, a control character or "=". Its error does not quote s.
func parseTokenSecret(s string) (Secret, error) {
	if strings.ContainsFunc(s, notInToken) {
		return "", invalid("this is not a token's secret", "write only the value that Proxmox showed when it made the token")
	}
	return Secret(s), nil
}

// notInToken reports whether a character cannot occur in an API token's id or secret.
func notInToken(r rune) bool { return r <= ' ' || r == '=' || r == 0x7f }

// parseFingerprint parses a SHA-256 hash in hexadecimal, with or without colons.
func parseFingerprint(s string) (sum [sha256.Size]byte, err error) {
	digits, err := hex.DecodeString(strings.ReplaceAll(s, ":", ""))
	if err != nil || len(digits) != len(sum) || [sha256.Size]byte(digits) == sum { // all zeros would mean no pin
		return sum, notA(s, "a SHA-256 fingerprint", `copy the 32 pairs of digits that "pvenode cert info" prints`)
	}
	return [sha256.Size]byte(digits), nil
}

// readProxmoxCA returns the text of the PEM file called name, which must contain a certificate.
// The text is kept rather than the name, so that a reload notices a change.
func (d *decoder) readProxmoxCA(name string) (string, error) {
	name, err := d.resolvePath(name)
	if err != nil {
		return "", err
	}
	text, err := readText(name)
	if err == nil && !x509.NewCertPool().AppendCertsFromPEM([]byte(text)) {
		err = invalid(name+" holds no certificate", "name a copy of /etc/pve/pve-root-ca.pem")
	}
	return text, err
}
