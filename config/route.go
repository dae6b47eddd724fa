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

// The schemes. H2C is HTTP/2 without TLS.
const (
	HTTP  Scheme = "http"
	HTTPS Scheme = "https"
	H2C   Scheme = "h2c"
	TCP   Scheme = "tcp"
	UDP   Scheme = "udp"
)

// IsHTTP reports whether s is HTTP, HTTPS or H2C. Routes of these schemes are
// matched by host name, rather than by a port of their own.
func (s Scheme) IsHTTP() bool { return s != TCP && s != UDP }

// Route leads the requests for a host name, or the connections to a port, to a service.
type Route struct {
	// Alias is the host name to match, optionally followed by a path prefix. A name
	// without a dot matches the first label of a host name.
	Alias  string
	Scheme Scheme
	// Host, if set, is dialled in place of the container's address.
	Host string
	// Port is the port that the app listens on.
	Port uint16
	// Bind and ListenPort are the address and port on which a TCP or UDP route
	// listens. The zero Bind means every address.
	Bind       netip.Addr
	ListenPort uint16

	// TLS applies if Scheme is HTTPS.
	TLS BackendTLS
	// ResponseHeaderTimeout, if set, limits the wait for the headers of the app's response.
	ResponseHeaderTimeout time.Duration
	// MaxSilence, if set, ends a connection or a request that has carried no data for this long.
	MaxSilence time.Duration
	Health     Health
	Guards
	Redirect Redirect
	// StripPrefix removes the alias's path from a request's path before it is
	// forwarded. AddPrefix is then put in front of what is left.
	StripPrefix bool
	AddPrefix   string
	// Request and Response are the changes to the headers of each request and each response.
	Request, Response HeaderChanges
	// Quiet holds the route's own quiet rules, which add to those of [Edge] or replace them by name.
	Quiet []QuietRule

	// ServerNames selects this TCP route among those that share a port, by the server name (SNI) in the
	// TLS handshake. If ListenPort is zero, the shared port is that of the HTTPS listener.
	ServerNames []string
	// AcceptProxyProtocol expects connections from trusted proxies to begin with a PROXY protocol header.
	AcceptProxyProtocol bool
	// RelayProxyProtocol is the version of the PROXY protocol header to send to a TCP app, or zero for none.
	RelayProxyProtocol byte
	// Place is the label, or the file and line, where the alias is written.
	Place string
}

// BackendTLS says how the certificate of an HTTPS app is verified.
type BackendTLS struct {
	// SkipVerify accepts any certificate, and also old versions of TLS.
	SkipVerify bool
	// ServerName, if set, is the name that is sent in the handshake and that the certificate must have.
	ServerName string
	// Roots holds the authorities to trust, or is nil for the system's.
	Roots *x509.CertPool
}

// Health configures the probe that tells whether a route's app is ready.
type Health struct {
	Disabled bool
	// Path, if set, is the path that an HTTP probe requests.
	Path string
	// UseGet makes an HTTP probe use GET rather than HEAD.
	UseGet bool
	// Interval, if set, is the longest time between two probes.
	Interval time.Duration
	// Timeout, if set, limits one probe.
	Timeout time.Duration
}

// Match splits the alias into its host and its path. path is empty if the route is for a whole host.
func (r *Route) Match() (host, path string) {
	if slash := strings.IndexByte(r.Alias, '/'); slash >= 0 {
		return r.Alias[:slash], r.Alias[slash:]
	}
	return r.Alias, ""
}

// Target returns the port that the app listens on.
func (r *Route) Target() Port { return Port{Number: r.Port, UDP: r.Scheme == UDP} }

// Listen returns the address that a TCP or UDP route listens on, as host:port. The host is empty if Bind is not set.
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
	// cloudflarePlace is where the route sets cloudflare_real_ip, or empty if it does not.
	cloudflarePlace string
	// restricted is set once the route has a setting that is meant to keep some clients out.
	restricted bool
	// named is set once a label names this route in particular, and ownPort once such a label sets its port.
	named, ownPort bool
}

// fields returns the readers of all settings of a route.
func (r *routeDraft) fields() fields {
	disable := value(&r.Health.Disabled, parseBool)
	return fields{
		"scheme":                      value(&r.Scheme, oneOf("a scheme", HTTP, HTTPS, H2C, TCP, UDP)),
		"host":                        value(&r.Host, parseHostOrIP),
		"port":                        r.readPort,
		"bind":                        r.restricting(value(&r.Bind, parseIP)), // without it, the route listens on every address
		"no_tls_verify":               value(&r.TLS.SkipVerify, parseBool),
		"ssl_server_name":             value(&r.TLS.ServerName, parseHostOrIP),
		"ssl_trusted_certificate":     value(&r.TLS.Roots, r.readCertificates),
		"response_header_timeout":     r.duration(&r.ResponseHeaderTimeout, ParseDuration),
		"max_silence":                 r.duration(&r.MaxSilence, ParseDuration),
		"middlewares":                 r.readMiddlewares,
		"strip_prefix":                value(&r.StripPrefix, parseBool),
		"quiet":                       r.quietReader(&r.Quiet),
		"sni":                         values(&r.ServerNames, parseServerName),
		"accept_proxy_protocol":       value(&r.AcceptProxyProtocol, parseBool),
		"relay_proxy_protocol_header": value(&r.RelayProxyProtocol, parseProxyProtocol),
		"healthcheck": r.section(fields{
			"disable":  disable,
			"disabled": disable,
			"path":     value(&r.Health.Path, parsePath),
			"use_get":  value(&r.Health.UseGet, parseBool),
			"interval": r.duration(&r.Health.Interval, ParseDuration),
			"timeout":  r.duration(&r.Health.Timeout, ParseDuration),
			// A wake probes until its own deadline, so a count changes nothing.
			"retries": value(new(int), between(-1, 1_000_000)),
		}),
	}.with(r.unsupportedFields())
}

// unsupportedFields returns readers that ignore or reject GoDoxy's route settings that dormouse lacks.
func (r *routeDraft) unsupportedFields() fields {
	f := fields{}
	f.add(ignoreUnsupported, "homepage", "access_log", "load_balance", "disable_compression", "max_conns_per_host",
		"ssl_certificate", "ssl_certificate_key", "ssl_protocols", "spa", "index")
	f.add(r.restricting(rejectUnsupportedGuard), unsupportedRules()...)
	f.add(rejectUnsupported, "root", "agent", "proxmox", "idlewatcher")
	return f
}

// readPort reads a port of the form TARGET or LISTEN:TARGET into Port and ListenPort, and sets
// ownPort. The first form clears ListenPort.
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
	r.ListenPort = 0
	if listen != "" {
		if r.ListenPort, err = parsePortNumber(listen); err != nil {
			return err
		}
	}
	r.Port, err = parsePortNumber(target)
	return err
}

// finish guesses the port and scheme if they are not set, from the ports that the app exposes, and
// reports settings that are missing or contradict each other. It then checks the middlewares and quiet
// rules. It does nothing if the route already has errors.
func (r *routeDraft) finish(exposed []Port) {
	if r.faults.HasErrors() {
		return // a guess in place of a bad value would only cause more errors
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
		r.report(r.Place, invalid("route "+r.Alias+" has no port, and none is exposed to guess from", "set its port"))
	case r.Scheme != TCP && (len(r.ServerNames) > 0 || r.AcceptProxyProtocol || r.RelayProxyProtocol != 0):
		r.report(r.Place, invalid("route "+r.Alias+" has sni or a PROXY protocol setting, which are for TCP", "remove that, or set its scheme to tcp"))
	case len(r.ServerNames) > 0 && r.AcceptProxyProtocol:
		r.report(r.Place, invalid("route "+r.Alias+" shares its port, so it cannot choose accept_proxy_protocol", "set proxy_protocol in the server file"))
	case !r.Scheme.IsHTTP() && r.ListenPort == 0 && (len(r.ServerNames) == 0 || r.Bind.IsValid()):
		r.report(r.Place, invalid("route "+r.Alias+" has no port to listen on", "write its port as LISTEN:TARGET, such as 15432:5432"))
	case r.Scheme.IsHTTP() && (r.ListenPort != 0 || r.Bind.IsValid()):
		r.report(r.Place, invalid("route "+r.Alias+" has a bind address or a port to listen on, but is reached by host name",
			"give it the app's port alone, or set its scheme to tcp"))
	}
	r.checkMiddlewaresAndQuiet()
}

// checkMiddlewaresAndQuiet fills in the middlewares' defaults, and reports faults in them and in the
// quiet rules. It does nothing if the route already has errors.
func (r *routeDraft) checkMiddlewaresAndQuiet() {
	if !r.faults.HasErrors() {
		r.finishMiddlewares()
		r.report(r.Place, checkQuiet(r.Quiet))
	}
}

// readCertificates returns the certificates in the PEM file called name.
func (r *routeDraft) readCertificates(name string) (*x509.CertPool, error) {
	text, err := r.readRegularText(name)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM([]byte(text)) {
		return nil, invalid(name+" holds no certificate", "name a PEM file that dormouse can read")
	}
	return pool, nil
}

// parseAlias parses a host name with an optional path, and returns it in the form that requests are matched against.
func parseAlias(s string) (string, error) {
	host, path, hasPath := strings.Cut(s, "/")
	if strings.HasSuffix(host, ":") { // this is a URL, for which parseHost has the right error
		return parseHost(s)
	}
	host, err := parseHost(host)
	if err == nil && hasPath {
		path, err = parsePlainPath("/" + path)
	}
	return host + path, err
}

// parseServerName parses a host name that may begin with the wildcard "*.".
func parseServerName(s string) (string, error) {
	rest, wild := strings.CutPrefix(s, "*.")
	name, err := parseHost(rest)
	if wild {
		name = "*." + name
	}
	return name, err
}

// parseProxyProtocol parses v1, v2 or a boolean into a version of the PROXY protocol. True is 2, and false is 0.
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
