package config

import (
	"cmp"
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

// Server holds the settings of one dormouse.
type Server struct {
	// HTTP, HTTPS, Admin and Sablier are addresses to listen on. HTTPS and Sablier may be empty.
	HTTP, HTTPS, Admin, Sablier string
	TLS                         TLS
	Edge                        Edge
	// LoadingPage is the operator's template, or empty for ours.
	LoadingPage Template
	Webhooks    []Webhook
	// Data is the data directory.
	Data string
	// Database is the URL of PostgreSQL, or empty for SQLite in the data directory.
	Database Secret
	Cluster  Cluster
	// Workloads is the folder of workload files.
	Workloads string
	// BackupInterval is how often the database is backed up, or zero for never.
	BackupInterval time.Duration
	// BackupSink has no Type if backups stay in the data directory.
	BackupSink Sink
	Cache      Capacity
	// SnapshotTimeout bounds the snapshots at shutdown.
	SnapshotTimeout time.Duration
	LogFormat       LogFormat
	LogLevel        slog.Level
	DrainTimeout    time.Duration
	// DrainOnExit releases every claim at shutdown, rather than leave its container running.
	DrainOnExit bool
	Docker      Docker
	Swarm       Swarm
	// Defaults are what services start from.
	Defaults  Sleep
	Processes []Process
	Proxmox   Proxmox
	// Routes lead to addresses that never sleep.
	Routes []Route
}

// Edge is what applies to the clients of every route.
type Edge struct {
	// Proxies are those in front of us, whose word on a client is taken.
	Proxies RealIP
	// TrustedHeaders are passed on from those proxies, and from nobody else. They are in canonical form.
	TrustedHeaders []string
	// ProxyProtocol lets them begin a connection to a listener of ours with that header.
	ProxyProtocol bool
	Quiet         []QuietRule
}

// Template is the text of a file, so that a reload sees it change.
type Template struct{ Place, Text string }

// Docker says how to reach the Docker engine.
type Docker struct {
	Enabled bool
	// Host is used where DOCKER_HOST is not set.
	Host string
	// RequireLabel, if set, is a NAME or NAME=VALUE that a container needs to be routed.
	RequireLabel string
	// TenantSubnets is the range that the networks of tenants' containers are cut from.
	TenantSubnets netip.Prefix
}

// Selects reports whether a container with these labels is to be routed.
func (d Docker) Selects(labels map[string]string) bool {
	name, want, exact := strings.Cut(d.RequireLabel, "=")
	got, has := labels[name]
	ours, _ := labelled(labels)
	return ours && (name == "" || has && (!exact || got == want))
}

// DefaultServer returns the settings that apply without a file.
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

// defaultDataDir does not depend on the working directory, so that commands
// find the admin token from anywhere.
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

// LoadServer reads a server file over the defaults. Relative paths in it are
// relative to the file.
func LoadServer(name string) (Server, Faults) {
	s := DefaultServer()
	var d decoder
	root, err := readYAML(name)
	if err != nil {
		d.report(name, err)
		return s, d.faults
	}
	if isCompose(root) {
		d.report(name, wrong("this is a Compose file, not dormouse's own",
			`to check its labels, run "docker compose create" and then "dormouse check"`))
		return s, d.faults
	}
	root.dropExtensions()

	dir := filepath.Dir(name)
	var services, proxmox *node // read last, because they start from the defaults
	d.read(root, d.section(s.fields(&d, dir).with(fields{
		"services": func(n *node) error { services = n; return nil },
		"proxmox":  func(n *node) error { proxmox = n; return nil },
	})))
	if services != nil {
		d.read(services, d.entries(strings.ToLower, func(n *node) error {
			s.Processes = append(s.Processes, readProcess(&d, n, dir, s.Defaults))
			return nil
		}))
	}
	if proxmox != nil {
		d.read(proxmox, d.proxmox(&s.Proxmox, dir, s.Defaults))
	}
	if s.HTTPS == "" && (len(s.TLS.Certificates) > 0 || s.TLS.ACME != nil) {
		s.HTTPS = ":443"
	}
	if s.Edge.ProxyProtocol && len(s.Edge.Proxies.From) == 0 {
		d.report(name, wrong("proxy_protocol is on, but no proxy is trusted to send it", "list their addresses under trusted_proxies"))
	}
	if len(s.Edge.TrustedHeaders) > 0 && len(s.Edge.Proxies.From) == 0 {
		d.report(name, &mistake{
			severity: Warning, problem: "trusted_headers is set, but no proxy is trusted to send them",
			fix: "list their addresses under trusted_proxies", reading: "they are removed from every request",
		})
	}
	return s, d.faults
}

func isCompose(root *node) bool {
	isImage := func(n *node) bool { return n.key == "image" || n.key == "build" }
	hasImage := func(n *node) bool { return slices.ContainsFunc(n.children, isImage) }
	return slices.ContainsFunc(root.children, func(n *node) bool {
		return n.key == "services" && slices.ContainsFunc(n.children, hasImage)
	})
}

// Set overrides one setting, such as "log.level", with the value of the flag
// or variable called source.
func (s *Server) Set(setting, text, source string) Faults {
	var d decoder
	d.read(labelNode(source, strings.Split(setting, "."), text), d.section(s.fields(&d, ".")))
	for i := range d.faults {
		d.faults[i].Place = source
	}
	return d.faults
}

func (s *Server) fields(d *decoder, dir string) fields {
	return fields{
		"http":             value(&s.HTTP, parseListenAddress),
		"https":            value(&s.HTTPS, parseListenAddress),
		"sablier":          value(&s.Sablier, parseListenAddress),
		"tls":              d.tls(&s.TLS, dir),
		"trusted_proxies":  s.Edge.Proxies.From.reader(),
		"trusted_headers":  d.trustedHeaders(&s.Edge.TrustedHeaders),
		"client_ip_header": value(&s.Edge.Proxies.Header, parseHeaderName),
		"proxy_protocol":   value(&s.Edge.ProxyProtocol, parseBool),
		"quiet":            func(n *node) error { return cmp.Or(d.quiet(&s.Edge.Quiet)(n), checkQuiet(s.Edge.Quiet)) },
		"routes":           d.staticRoutes(&s.Routes, dir),
		"webhooks":         d.each(d.webhook(&s.Webhooks)),
		"loading_page": func(n *node) error {
			s.LoadingPage.Place = n.place
			return value(&s.LoadingPage.Text, func(name string) (string, error) { return readRegular(dir, name) })(n)
		},
		"admin":            value(&s.Admin, parseListenAddress),
		"data":             value(&s.Data, pathFrom(dir)),
		"database":         value(&s.Database, fromEnvironment(parseDatabase)),
		"peer":             value(&s.Cluster.Peer, parseListenAddress),
		"peer_advertise":   value(&s.Cluster.Advertise, fromEnvironment(parseAdvertised)),
		"ownership_time":   value(&s.Cluster.OwnershipTime, parseOwnershipTime),
		"workloads":        value(&s.Workloads, pathFrom(dir)),
		"backup_interval":  value(&s.BackupInterval, parseDuration),
		"backup_sink":      d.sink(&s.BackupSink, dir),
		"cache":            d.section(fields{"capacity": d.capacity(&s.Cache)}),
		"snapshot_timeout": value(&s.SnapshotTimeout, parseDuration),
		"drain_on_exit":    value(&s.DrainOnExit, parseBool),
		"drain_timeout":    value(&s.DrainTimeout, parseDuration),
		"defaults":         d.section(s.Defaults.fields()),
		"log": d.section(fields{
			"format": value(&s.LogFormat, oneOf("a log format", LogText, LogJSON)),
			"level":  value(&s.LogLevel, parseLogLevel),
		}),
		"swarm": d.section(s.Swarm.fields()),
		"docker": d.section(fields{
			"enabled":        value(&s.Docker.Enabled, parseBool),
			"host":           value(&s.Docker.Host, parseText),
			"tenant_subnets": value(&s.Docker.TenantSubnets, parseSubnets),
			"require_label":  value(&s.Docker.RequireLabel, parseRequiredLabel),
		}),
	}
}

// parseRequiredLabel takes no empty name, which would select every container.
func parseRequiredLabel(s string) (string, error) {
	name, want, exact := strings.Cut(s, "=")
	if name = strings.TrimSpace(name); name == "" {
		return "", notA(s, "a label", "write NAME or NAME=VALUE, or leave the setting out")
	} else if !exact {
		return name, nil
	}
	return name + "=" + strings.TrimSpace(want), nil
}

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

func pathFrom(dir string) func(string) (string, error) {
	return func(s string) (string, error) {
		if s == "" {
			return "", wrong("the path is empty", "name one, or leave the setting out")
		}
		if rest, ok := strings.CutPrefix(s, "~/"); ok {
			home, err := os.UserHomeDir()
			return filepath.Join(home, rest), err
		}
		if !filepath.IsAbs(s) {
			s = filepath.Join(dir, s)
		}
		return filepath.Abs(s)
	}
}
