package config

import (
	"crypto/x509"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"time"
)

// Scheme is the protocol that a route speaks to its app.
type Scheme string

// The schemes.
const (
	HTTP  Scheme = "http"
	HTTPS Scheme = "https"
	H2C   Scheme = "h2c"
	TCP   Scheme = "tcp"
	UDP   Scheme = "udp"
)

// IsHTTP reports whether routes of this scheme are chosen by host, rather
// than by a port of their own.
func (s Scheme) IsHTTP() bool { return s != TCP && s != UDP }

// Route is a host or a port that leads to a service.
type Route struct {
	// Alias matches a whole host or, if it has no dot, a host's first label.
	Alias  string
	Scheme Scheme
	// Host replaces the container's address, if set.
	Host string
	Port uint16
	// Bind and ListenPort are where a TCP or UDP route listens. The zero Bind
	// is every address.
	Bind       netip.Addr
	ListenPort uint16

	TLS                   BackendTLS
	ResponseHeaderTimeout time.Duration
	// MaxSilence, if set, closes a connection that carries nothing for so long.
	MaxSilence time.Duration
	Health     Health
	// Whitelist is nil on a route that is open to everyone.
	Whitelist *Whitelist
	// Place is where the alias is written.
	Place string
}

// BackendTLS says how an HTTPS app's certificate is checked.
type BackendTLS struct {
	SkipVerify bool
	ServerName string
	// Roots is nil for the system's.
	Roots *x509.CertPool
}

// Health is a route's own readiness probe.
type Health struct {
	Disabled bool
	Path     string
	UseGet   bool
	// Interval, if set, caps the pause between two probes.
	Interval time.Duration
	// Timeout, if set, bounds one probe.
	Timeout time.Duration
}

// Target returns the port that the app listens on.
func (r *Route) Target() Port { return Port{Number: r.Port, UDP: r.Scheme == UDP} }

// Listen returns the address that a TCP or UDP route listens on.
func (r *Route) Listen() string {
	host := ""
	if r.Bind.IsValid() {
		host = r.Bind.String()
	}
	return net.JoinHostPort(host, strconv.Itoa(int(r.ListenPort)))
}

// routeDraft is a route while its settings are being read.
type routeDraft struct {
	Route
	decoder
	// realIP is where the route asks to take clients' addresses from a header.
	realIP string
	// restricted is set once a setting asks to keep some clients out.
	restricted bool
	// named is set once a label singles the route out, and ownPort once one gives it a port.
	named, ownPort bool
	// dir is what a relative path starts from.
	dir string
	// inWorkload makes a bare number a duration in milliseconds.
	inWorkload bool
}

func (r *routeDraft) duration(into *time.Duration) reader {
	if r.inWorkload {
		return duration(into)
	}
	return value(into, parseDuration)
}

func (r *routeDraft) fields() fields {
	disable := value(&r.Health.Disabled, parseBool)
	return fields{
		"scheme":                  value(&r.Scheme, oneOf("a scheme", HTTP, HTTPS, H2C, TCP, UDP)),
		"host":                    value(&r.Host, parseHostOrIP),
		"port":                    r.readPort,
		"bind":                    r.readBind,
		"no_tls_verify":           value(&r.TLS.SkipVerify, parseBool),
		"ssl_server_name":         value(&r.TLS.ServerName, parseHostOrIP),
		"ssl_trusted_certificate": value(&r.TLS.Roots, r.readCertificates),
		"response_header_timeout": r.duration(&r.ResponseHeaderTimeout),
		"max_silence":             r.duration(&r.MaxSilence),
		"middlewares":             r.readMiddlewares,
		"healthcheck": r.section(fields{
			"disable":  disable,
			"disabled": disable,
			"path":     value(&r.Health.Path, parsePath),
			"use_get":  value(&r.Health.UseGet, parseBool),
			"interval": r.duration(&r.Health.Interval),
			"timeout":  r.duration(&r.Health.Timeout),
			// A wake probes until its own deadline, so a count changes nothing.
			"retries": value(new(int), between(-1, 1_000_000)),
		}),
	}.with(r.godoxyFields())
}

// godoxyFields are GoDoxy's route settings that dormouse does not offer.
func (r *routeDraft) godoxyFields() fields {
	f := fields{}
	for _, name := range []string{
		"homepage", "access_log", "load_balance", "disable_compression", "max_conns_per_host",
		"ssl_certificate", "ssl_certificate_key", "ssl_protocols", "relay_proxy_protocol_header", "spa", "index",
	} {
		f[name] = ignored
	}
	for _, name := range lackingRules() {
		f[name] = r.refuse
	}
	for _, name := range []string{"root", "agent", "proxmox", "idlewatcher"} {
		f[name] = lacking
	}
	return f
}

func (r *routeDraft) refuse(n *node) error {
	r.restricted = true
	return refused(n)
}

// readBind counts as a guard: without it, the route listens on every address.
func (r *routeDraft) readBind(n *node) error {
	r.restricted = true
	return value(&r.Bind, parseIP)(n)
}

func (r *routeDraft) readPort(n *node) error {
	r.ownPort = true
	var text string
	if err := value(&text, parseText)(n); err != nil {
		return err
	}
	listen, target, both := strings.Cut(text, ":")
	if !both {
		listen, target = "", text
	}
	var err error
	if r.ListenPort = 0; listen != "" {
		if r.ListenPort, err = parsePortNumber(listen); err != nil {
			return err
		}
	}
	r.Port, err = parsePortNumber(target)
	return err
}

// finish fills in what was left out, given the ports that the app is known to
// have, and checks the settings against each other.
func (r *routeDraft) finish(exposed []Port) {
	if r.faults.HasErrors() {
		return // a guess in place of a bad value would only add noise
	}
	if r.Port == 0 {
		r.Port = guessPort(exposed, r.Scheme)
	}
	if r.Scheme == "" {
		r.Scheme = guessScheme(exposed, r.Port, r.ListenPort != 0)
	}
	switch {
	case r.Port == 0:
		r.report(r.Place, wrong("route "+r.Alias+" has no port, and none is exposed to guess from", "set its port"))
	case !r.Scheme.IsHTTP() && r.ListenPort == 0:
		r.report(r.Place, wrong("route "+r.Alias+" has no port to listen on", "write its port as LISTEN:TARGET, such as 15432:5432"))
	case r.Scheme.IsHTTP() && (r.ListenPort != 0 || r.Bind.IsValid()):
		r.report(r.Place, wrong("route "+r.Alias+" has a bind address or a port to listen on, but is reached by host name",
			"give it the app's port alone, or set its scheme to tcp"))
	}
	r.checkWhitelist()
}

func (r *routeDraft) readCertificates(name string) (*x509.CertPool, error) {
	name, err := pathFrom(r.dir)(name)
	if err != nil {
		return nil, err
	}
	// Opening a pipe would hold up every other container's routes.
	if info, err := os.Stat(name); err == nil && !info.Mode().IsRegular() {
		return nil, wrong(name+" is not a regular file", "name a PEM file that dormouse can read")
	}
	data, err := readFile(name)
	if err != nil {
		return nil, err
	}
	text, err := decodeText(data)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM([]byte(text)) {
		return nil, wrong(name+" holds no certificate", "name a PEM file that dormouse can read")
	}
	return pool, nil
}
