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
	// minVMID and maxVMID are Proxmox's own.
	minVMID, maxVMID = 100, 999_999_999
)

// Proxmox is a Proxmox VE host or cluster, with the guests that are services.
type Proxmox struct {
	ProxmoxAPI
	Guests []Guest
}

// ProxmoxAPI says how to reach Proxmox. It can be compared with ==.
type ProxmoxAPI struct {
	// URL is empty when there is no Proxmox. It lacks the API's own path.
	URL         string
	TokenID     string
	TokenSecret Secret
	// Fingerprint, unless zero, is that of the one certificate to accept.
	Fingerprint [sha256.Size]byte
	// CA, if set, holds in PEM the authorities that replace the system's.
	CA           string
	PollInterval time.Duration
}

// Guest is a service that runs as an LXC container of Proxmox.
type Guest struct {
	Service
	VMID int
	// Host, if set, spares finding the guest's address.
	Host string
	// Interface is the one whose address is used, or empty for the guest's first.
	Interface string
}

func (d *decoder) proxmox(into *Proxmox, dir string, defaults Sleep) reader {
	return func(n *node) error {
		if n.null {
			return nil
		}
		p, before := Proxmox{ProxmoxAPI: ProxmoxAPI{PollInterval: defaultPollInterval}}, len(d.faults)
		secret := once(new(string), optional(value(&p.TokenSecret, fromEnvironment(parseTokenSecret))))
		d.read(n, d.section(fields{
			"url":           value(&p.URL, parseProxmoxURL),
			"token_id":      value(&p.TokenID, fromEnvironment(parseTokenID)),
			"token_secret":  secret,
			"secret":        secret,
			"fingerprint":   value(&p.Fingerprint, parseFingerprint),
			"ca":            value(&p.CA, authoritiesFrom(dir)),
			"poll_interval": value(&p.PollInterval, parsePositiveDuration),
			"no_tls_verify": func(*node) error {
				return wrong("dormouse sends the token only to a host that it has verified", "remove it, and set fingerprint or ca")
			},
			"guests": d.entries(strings.ToLower, func(n *node) error {
				p.Guests = append(p.Guests, readGuest(d, n, dir, defaults, p.Guests))
				return nil
			}),
		}))
		if d.faults[before:].HasErrors() {
			return nil
		}
		*into = p
		return p.check()
	}
}

func (a ProxmoxAPI) check() error {
	switch {
	case a.URL == "":
		return wrong("Proxmox has no url", "add one, such as https://pve.example.com:8006")
	case a.TokenID == "" || a.TokenSecret == "":
		return wrong("Proxmox needs token_id and token_secret", "make a token under Datacenter, Permissions, API Tokens")
	case a.Fingerprint != [sha256.Size]byte{} && a.CA != "":
		return wrong("fingerprint and ca are two ways to trust Proxmox", "remove one of the two")
	}
	return nil
}

func readGuest(d *decoder, n *node, dir string, defaults Sleep, others []Guest) Guest {
	g := Guest{Service: Service{Sleep: defaults}}
	var err error
	g.Name, err = parseHost(n.key)
	d.report(n.place, err)

	before := len(d.faults)
	d.read(n, d.section(g.fields().with(fields{
		"vmid":      value(&g.VMID, between(minVMID, maxVMID)),
		"host":      value(&g.Host, parseHostOrIP),
		"interface": value(&g.Interface, parseText),
		"sablier":   d.section(g.sablierFields()),
		"routes": d.entries(strings.ToLower, func(n *node) error {
			g.Routes = append(g.Routes, readRoute(d, n, dir))
			return nil
		}),
	})))
	switch twin := slices.IndexFunc(others, func(other Guest) bool { return other.VMID == g.VMID }); {
	case d.faults[before:].HasErrors():
	case g.VMID == 0:
		d.report(n.place, wrong("the guest has no vmid", "add its number in Proxmox, such as vmid: 101"))
	case twin >= 0: // each would put the other to sleep
		d.report(n.place, wrong(fmt.Sprintf("guest %d is already the service %q", g.VMID, others[twin].Name), "give that service the routes of both"))
	}
	return g
}

// parseProxmoxURL also takes the API's own path, which GoDoxy wants.
func parseProxmoxURL(s string) (string, error) {
	u, err := parseURL(s)
	if err != nil || u.Scheme != "https" || u.User != nil || strings.ContainsAny(s, "?#") {
		return "", wrong("this is not the address of a Proxmox", "write one such as https://pve.example.com:8006, with no user, query or fragment")
	}
	return strings.TrimSuffix(strings.TrimRight(u.String(), "/"), "/api2/json"), nil
}

// parseTokenID does not quote what it refuses, which is often the id with its secret.
func parseTokenID(s string) (string, error) {
	user, name, _ := strings.Cut(s, "!")
	if !strings.Contains(user, "@") || name == "" || strings.ContainsFunc(s, notInToken) {
		return "", wrong("this is not a token's id", "write it as USER@REALM!NAME, and the secret as token_secret")
	}
	return s, nil
}

func parseTokenSecret(s string) (Secret, error) {
	if strings.ContainsFunc(s, notInToken) {
		return "", wrong("this is not a token's secret", "write only the value that Proxmox showed when it made the token")
	}
	return Secret(s), nil
}

func notInToken(r rune) bool { return r <= ' ' || r == '=' || r == 0x7f }

func parseFingerprint(s string) (sum [sha256.Size]byte, err error) {
	digits, err := hex.DecodeString(strings.ReplaceAll(s, ":", ""))
	if err != nil || len(digits) != len(sum) || [sha256.Size]byte(digits) == sum { // all zeros would mean no pin
		return sum, notA(s, "a SHA-256 fingerprint", `copy the 32 pairs of digits that "pvenode cert info" prints`)
	}
	return [sha256.Size]byte(digits), nil
}

// authoritiesFrom keeps a file's text rather than its name, so that a reload sees it change.
func authoritiesFrom(dir string) func(string) (string, error) {
	return func(name string) (string, error) {
		name, err := pathFrom(dir)(name)
		if err != nil {
			return "", err
		}
		data, err := readFile(name)
		if err != nil {
			return "", err
		}
		text, err := decodeText(data)
		if err == nil && !x509.NewCertPool().AppendCertsFromPEM([]byte(text)) {
			err = wrong(name+" holds no certificate", "name a copy of /etc/pve/pve-root-ca.pem")
		}
		return text, err
	}
}
