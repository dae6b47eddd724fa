package config

import (
	"crypto/x509"
	"net"
	"net/netip"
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
	// Alias matches a whole host or, if it has no dot, a host's first label. A path may follow.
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
	// MaxSilence, if set, ends a connection or a request that carries nothing for so long.
	MaxSilence time.Duration
	Health     Health
	Guards
	Redirect Redirect
	// StripPrefix keeps the alias's path from the app, and AddPrefix goes before what is left.
	StripPrefix       bool
	AddPrefix         string
	Request, Response HeaderChanges
	Quiet             []QuietRule

	// ServerNames choose a TCP route among those of one port, by the name in the
	// TLS handshake. With no ListenPort, that is the HTTPS listener's.
	ServerNames []string
	// AcceptProxyProtocol expects that header from trusted proxies.
	AcceptProxyProtocol bool
	// RelayProxyProtocol is the version of it that a TCP app is sent, or zero.
	RelayProxyProtocol byte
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

// Match returns the two parts of the alias. path is empty for a whole host.
func (r *Route) Match() (host, path string) {
	if slash := strings.IndexByte(r.Alias, '/'); slash >= 0 {
		return r.Alias[:slash], r.Alias[slash:]
	}
	return r.Alias, ""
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
	// cloudflare is where the route asks to take clients' addresses from Cloudflare.
	cloudflare string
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
		"scheme":                      value(&r.Scheme, oneOf("a scheme", HTTP, HTTPS, H2C, TCP, UDP)),
		"host":                        value(&r.Host, parseHostOrIP),
		"port":                        r.readPort,
		"bind":                        r.readBind,
		"no_tls_verify":               value(&r.TLS.SkipVerify, parseBool),
		"ssl_server_name":             value(&r.TLS.ServerName, parseHostOrIP),
		"ssl_trusted_certificate":     value(&r.TLS.Roots, r.readCertificates),
		"response_header_timeout":     r.duration(&r.ResponseHeaderTimeout),
		"max_silence":                 r.duration(&r.MaxSilence),
		"middlewares":                 r.readMiddlewares,
		"strip_prefix":                value(&r.StripPrefix, parseBool),
		"quiet":                       r.quiet(&r.Quiet),
		"sni":                         values(&r.ServerNames, parseServerName),
		"accept_proxy_protocol":       value(&r.AcceptProxyProtocol, parseBool),
		"relay_proxy_protocol_header": value(&r.RelayProxyProtocol, parseProxyProtocol),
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
		"ssl_certificate", "ssl_certificate_key", "ssl_protocols", "spa", "index",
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
	if r.Scheme == "" && len(r.ServerNames) > 0 {
		r.Scheme = TCP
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
	case r.Scheme != TCP && (len(r.ServerNames) > 0 || r.AcceptProxyProtocol || r.RelayProxyProtocol != 0):
		r.report(r.Place, wrong("route "+r.Alias+" has sni or a PROXY protocol setting, which are for TCP", "remove that, or set its scheme to tcp"))
	case len(r.ServerNames) > 0 && r.AcceptProxyProtocol:
		r.report(r.Place, wrong("route "+r.Alias+" shares its port, so it cannot choose accept_proxy_protocol", "set proxy_protocol in the server file"))
	case !r.Scheme.IsHTTP() && r.ListenPort == 0 && (len(r.ServerNames) == 0 || r.Bind.IsValid()):
		r.report(r.Place, wrong("route "+r.Alias+" has no port to listen on", "write its port as LISTEN:TARGET, such as 15432:5432"))
	case r.Scheme.IsHTTP() && (r.ListenPort != 0 || r.Bind.IsValid()):
		r.report(r.Place, wrong("route "+r.Alias+" has a bind address or a port to listen on, but is reached by host name",
			"give it the app's port alone, or set its scheme to tcp"))
	}
	r.check()
}

// check is for the settings that a workload's route has too.
func (r *routeDraft) check() {
	if !r.faults.HasErrors() {
		r.checkMiddlewares()
		r.report(r.Place, checkQuiet(r.Quiet))
	}
}

func (r *routeDraft) readCertificates(name string) (*x509.CertPool, error) {
	text, err := readRegular(r.dir, name)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM([]byte(text)) {
		return nil, wrong(name+" holds no certificate", "name a PEM file that dormouse can read")
	}
	return pool, nil
}

// parseAlias takes a host, and perhaps a path.
func parseAlias(s string) (string, error) {
	host, path, hasPath := strings.Cut(s, "/")
	if strings.HasSuffix(host, ":") { // a URL, which parseHost has the words for
		return parseHost(s)
	}
	host, err := parseHost(host)
	if err == nil && hasPath {
		path, err = parsePlainPath("/" + path)
	}
	return host + path, err
}

func parseServerName(s string) (string, error) {
	rest, wild := strings.CutPrefix(s, "*.")
	name, err := parseHost(rest)
	if wild {
		name = "*." + name
	}
	return name, err
}

func parseProxyProtocol(s string) (byte, error) {
	if version, ok := map[string]byte{"v1": 1, "v2": 2}[strings.ToLower(s)]; ok {
		return version, nil
	}
	on, err := parseBool(s)
	if err != nil {
		return 0, notA(s, "a version of the PROXY protocol", "write v1, v2 or false; true means v2")
	} else if on {
		return 2, nil
	}
	return 0, nil
}
