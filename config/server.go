package config

import (
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// LogFormat is how log lines are written.
type LogFormat string

// The log formats.
const (
	LogText LogFormat = "text"
	LogJSON LogFormat = "json"
)

// Server holds the settings of one dormouse server, as read from the server file.
type Server struct {
	// HTTP, HTTPS, Admin and Sablier are the addresses on which the proxy, the admin API
	// and Sablier's API listen. HTTPS and Sablier are empty if they are off.
	HTTP, HTTPS, Admin, Sablier string
	TLS                         TLS
	Edge                        Edge
	// LoadingPage is the operator's template for the loading page. If it is empty, the built-in page is used.
	LoadingPage Template
	Webhooks    []Webhook
	// Data is the data directory.
	Data string
	// Database is the URL of a PostgreSQL database, or empty for SQLite in the data directory.
	Database Secret
	Cluster  Cluster
	// Workloads is the folder of workload files.
	Workloads string
	// BackupInterval is how often the database is backed up, or zero for never.
	BackupInterval time.Duration
	// BackupSink is where backups are stored. Its Type is empty if they stay in the data directory.
	BackupSink Sink
	// Cache limits the disk space of the local copies of tenants' files.
	Cache Capacity
	// SnapshotTimeout limits the time for the snapshots that are taken at shutdown.
	SnapshotTimeout time.Duration
	LogFormat       LogFormat
	LogLevel        slog.Level
	// DrainTimeout limits how long requests in progress may take to finish at shutdown.
	DrainTimeout time.Duration
	// DrainOnExit releases every claim at shutdown, rather than leaving its container running.
	DrainOnExit bool
	Docker      Docker
	Swarm       Swarm
	// Defaults are the sleep settings that every service starts from.
	Defaults Sleep
	// Processes are the services that run as local commands.
	Processes []Process
	Proxmox   Proxmox
	// Routes are the static routes, which lead to addresses that never sleep.
	Routes []Route
}

// Edge holds the settings that apply to the clients of every route.
type Edge struct {
	// Proxies describes the proxies in front of dormouse that are trusted to report a client's address.
	Proxies RealIP
	// TrustedHeaders names, in canonical form, the headers that are passed on to apps
	// only if a trusted proxy sent them.
	TrustedHeaders []string
	// ProxyProtocol lets trusted proxies begin a connection to dormouse's listeners with a PROXY protocol header.
	ProxyProtocol bool
	// Quiet holds the quiet rules that every route starts from.
	Quiet []QuietRule
}

// Template is a template file that a setting names. Place is where the setting is written.
// Text is the file's content, which is kept so that a reload notices a change.
type Template struct{ Place, Text string }

// Docker says how to reach the Docker engine, and which of its containers to route.
type Docker struct {
	Enabled bool
	// Host is the engine's address. The variable DOCKER_HOST overrides it.
	Host string
	// RequireLabel, if set, is a label that a container must have to be routed, written as NAME or NAME=VALUE.
	RequireLabel string
	// TenantSubnets is the address range from which the subnets for tenants' containers are allocated.
	TenantSubnets netip.Prefix
}

// Selects reports whether a container with these labels is to be routed: it has a label for dormouse,
// and RequireLabel if that is set.
func (d Docker) Selects(labels map[string]string) bool {
	name, want, exact := strings.Cut(d.RequireLabel, "=")
	got, has := labels[name]
	ours, _ := classifyLabels(labels)
	return ours && (name == "" || has && (!exact || got == want))
}

// DefaultServer returns the settings that apply if there is no server file.
func DefaultServer() Server {
	return Server{
		HTTP:            ":80",
		Admin:           "127.0.0.1:9280",
		Data:            defaultDataDir(),
		LogFormat:       LogText,
		DrainTimeout:    30 * time.Second,
		Docker:          Docker{Enabled: true, TenantSubnets: netip.MustParsePrefix("10.208.0.0/12")},
		Workloads:       "config/workloads",
		BackupInterval:  time.Hour,
		BackupSink:      Sink{Prefix: "backups/"},
		Cache:           defaultCapacity(),
		SnapshotTimeout: time.Minute,
		Cluster:         Cluster{OwnershipTime: 15 * time.Second},
		Defaults:        DefaultSleep(),
		Edge:            Edge{Proxies: RealIP{Header: "X-Forwarded-For", Recursive: true}, Quiet: defaultQuiet()},
	}
}

// defaultDataDir returns /var/lib/dormouse for root or a user without a home, and a directory in the XDG state directory
// for other users. It does not depend on the working directory, so that commands find the admin token from anywhere.
func defaultDataDir() string {
	home, err := os.UserHomeDir()
	if os.Geteuid() == 0 || err != nil {
		return "/var/lib/dormouse"
	}
	if state := os.Getenv("XDG_STATE_HOME"); state != "" {
		return filepath.Join(state, "dormouse")
	}
	return filepath.Join(home, ".local", "state", "dormouse")
}

// LoadServer reads the server file called name. Settings that it leaves out keep the values of [DefaultServer],
// and relative paths in it start from the file's directory. If the file cannot be parsed or is a Compose file, it
// returns the defaults with an error. Certificates or ACME turn HTTPS on at :443, unless another address is set.
func LoadServer(name string) (Server, Faults) {
	root, err := readYAML(name)
	if err != nil {
		return DefaultServer(), faultsOf(name, err)
	}
	if isCompose(root) {
		return DefaultServer(), faultsOf(name, invalid("this is a Compose file, not dormouse's own",
			`to check its labels, run "docker compose create" and then "dormouse check"`))
	}

	r := serverReader{DefaultServer(), decoder{dir: filepath.Dir(name)}}
	var services, proxmox *node // these are read last, because they start from the defaults
	r.readSection(root, r.fields().with(fields{
		"services": func(n *node) error { services = n; return nil },
		"proxmox":  func(n *node) error { proxmox = n; return nil },
	}))
	if services != nil {
		r.read(services, r.entries(strings.ToLower, r.readProcess))
	}
	if proxmox != nil {
		r.read(proxmox, r.readProxmox)
	}
	if r.HTTPS == "" && (len(r.TLS.Certificates) > 0 || r.TLS.ACME != nil) {
		r.HTTPS = ":443"
	}
	if r.Edge.ProxyProtocol && len(r.Edge.Proxies.From) == 0 {
		r.report(name, invalid("proxy_protocol is on, but no proxy is trusted to send it", "list their addresses under trusted_proxies"))
	}
	if len(r.Edge.TrustedHeaders) > 0 && len(r.Edge.Proxies.From) == 0 {
		r.report(name, warningWithEffect("trusted_headers is set, but no proxy is trusted to send them",
			"list their addresses under trusted_proxies", "they are removed from every request"))
	}
	return r.Server, r.faults
}

// isCompose reports whether a document looks like a Compose file: one of its services has an image or a build.
func isCompose(root *node) bool {
	isImage := func(n *node) bool { return n.key == "image" || n.key == "build" }
	hasImage := func(n *node) bool { return slices.ContainsFunc(n.children, isImage) }
	return slices.ContainsFunc(root.children, func(n *node) bool {
		return n.key == "services" && slices.ContainsFunc(n.children, hasImage)
	})
}

// Set overrides one setting, such as "log.level", with text. source names the flag or variable that text
// came from, and is the place of any fault. A relative path in text starts from the working directory.
func (s *Server) Set(setting, text, source string) Faults {
	r := serverReader{*s, decoder{dir: "."}}
	r.readSection(labelNode(source, strings.Split(setting, "."), text), r.fields())
	*s = r.Server
	for i := range r.faults {
		r.faults[i].Place = source
	}
	return r.faults
}

// serverReader reads the server file.
type serverReader struct {
	Server
	decoder
}

// fields returns the readers of the top-level keys of the server file, except services and proxmox.
func (r *serverReader) fields() fields {
	return fields{
		"http":             value(&r.HTTP, parseListenAddress),
		"https":            value(&r.HTTPS, parseListenAddress),
		"sablier":          value(&r.Sablier, parseListenAddress),
		"tls":              r.readTLS,
		"trusted_proxies":  r.Edge.Proxies.From.reader(),
		"trusted_headers":  r.readTrustedHeaders,
		"client_ip_header": value(&r.Edge.Proxies.Header, parseHeaderName),
		"proxy_protocol":   value(&r.Edge.ProxyProtocol, parseBool),
		"quiet":            r.readQuiet,
		"routes":           r.entries(strings.TrimSpace, r.readStaticRoute),
		"webhooks":         r.each(r.readWebhook),
		"loading_page": func(n *node) error {
			r.LoadingPage.Place = n.place
			return value(&r.LoadingPage.Text, r.readRegularText)(n)
		},
		"admin":            value(&r.Admin, parseListenAddress),
		"data":             value(&r.Data, r.resolvePath),
		"database":         value(&r.Database, fromEnvironment(parseDatabase)),
		"peer":             value(&r.Cluster.Peer, parseListenAddress),
		"peer_advertise":   value(&r.Cluster.Advertise, fromEnvironment(parseAdvertised)),
		"ownership_time":   value(&r.Cluster.OwnershipTime, parseOwnershipTime),
		"workloads":        value(&r.Workloads, r.resolvePath),
		"backup_interval":  value(&r.BackupInterval, ParseDuration),
		"backup_sink":      r.sinkReader(&r.BackupSink),
		"cache":            r.section(fields{"capacity": r.readCapacity}),
		"snapshot_timeout": value(&r.SnapshotTimeout, ParseDuration),
		"drain_on_exit":    value(&r.DrainOnExit, parseBool),
		"drain_timeout":    value(&r.DrainTimeout, ParseDuration),
		"defaults":         r.section(r.sleepFields(&r.Defaults)),
		"log": r.section(fields{
			"format": value(&r.LogFormat, oneOf("a log format", LogText, LogJSON)),
			"level":  value(&r.LogLevel, parseLogLevel),
		}),
		"swarm": r.section(engineFields(&r.Swarm.Enabled, &r.Swarm.Host, &r.Swarm.RequireLabel)),
		"docker": r.section(engineFields(&r.Docker.Enabled, &r.Docker.Host, &r.Docker.RequireLabel).with(fields{
			"tenant_subnets": value(&r.Docker.TenantSubnets, parseSubnets),
		})),
	}
}

// engineFields returns the readers of the settings that the server file's docker and swarm sections share.
func engineFields(enabled *bool, host, requireLabel *string) fields {
	return fields{
		"enabled":       value(enabled, parseBool),
		"host":          value(host, parseText),
		"require_label": value(requireLabel, parseRequiredLabel),
	}
}

// readQuiet reads the server's quiet rules. It checks them at once, since the server file sets them all in one place.
func (r *serverReader) readQuiet(n *node) error {
	if err := r.quietReader(&r.Edge.Quiet)(n); err != nil {
		return err
	}
	return checkQuiet(r.Edge.Quiet)
}

// parseRequiredLabel parses NAME or NAME=VALUE. It rejects an empty name, which would select every container.
func parseRequiredLabel(s string) (string, error) {
	name, want, exact := strings.Cut(s, "=")
	if name = strings.TrimSpace(name); name == "" {
		return "", notA(s, "a label", "write NAME or NAME=VALUE, or leave the setting out")
	} else if !exact {
		return name, nil
	}
	return name + "=" + strings.TrimSpace(want), nil
}

// parseSubnets parses an IPv4 range of /24 or larger.
func parseSubnets(s string) (netip.Prefix, error) {
	prefix, err := parsePrefix(s)
	if err == nil && (!prefix.Addr().Is4() || prefix.Bits() > 24) {
		err = notA(s, "a range with room for networks", "write an IPv4 range of /24 or larger")
	}
	return prefix, err
}

func parseLogLevel(s string) (level slog.Level, err error) {
	name, err := oneOf("a log level", "debug", "info", "warn", "error")(s)
	if err == nil {
		err = level.UnmarshalText([]byte(name))
	}
	return level, err
}
