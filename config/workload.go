package config

import (
	"cmp"
	"path/filepath"
	"regexp"
	"strings"
	"time"
)

// Workload describes an app of which each tenant gets its own container.
type Workload struct {
	// ID identifies the workload and its pool. Name is for display.
	ID, Name string
	// File is the path of the file that the workload was read from.
	File      string
	Container Container
	// Route is nil for a workload that is used only through the API.
	Route  *TenantRoute
	Pool   Pool
	Sleep  Sleep
	Limits Limits
	Hooks  Hooks
	Sync   Sync
}

// Depth is how far the pool prepares a warm container before a tenant claims it.
type Depth string

// The depths. A Created container has not been started. A Gated container has been started,
// but its app waits at the launcher's gate. In a Running container, the app runs.
const (
	Created Depth = "created"
	Gated   Depth = "gated"
	Running Depth = "running"
)

// Pool sets the size of a workload's pool, and says when its claims are released.
type Pool struct {
	// MinSize is how many warm containers to keep ready. MaxSize limits all containers
	// together: warm, claimed and reserved.
	MinSize, MaxSize int
	// IdleTimeout releases a claim this long after its last use. FileIdleTTL releases
	// it this long after its last use or file write. Zero means never.
	IdleTimeout, FileIdleTTL time.Duration
	// AffinityTTL, if set, is how long a released container is reserved for its last tenant.
	AffinityTTL time.Duration
}

// OnExpiry says what happens to a tenant's next request after its claim has expired.
type OnExpiry string

// The choices after an expiry: Gone refuses the request, and Renew makes a new claim for it.
const (
	Gone  OnExpiry = "gone"
	Renew OnExpiry = "renew"
)

// Limits holds the limits of each claim. Zero means no limit.
type Limits struct {
	// A claim expires MaxLifetime after it was made, or MaxIdle after its last activity.
	MaxLifetime, MaxIdle time.Duration
	// MaxExecs limits the commands that run at once in the claim's container.
	MaxExecs int
	OnExpiry OnExpiry
	// CountTraffic makes proxied requests count as activity for MaxIdle.
	CountTraffic bool
}

// Hooks are the commands that run in a tenant's container after it is claimed, and before it is released.
type Hooks struct {
	PostClaim, PreRelease []Hook
}

// OnError says what happens when a hook fails.
type OnError string

// The choices after a failed hook: treat it as a failure, go on with the next hook, or run it again.
const (
	Fail     OnError = "fail"
	Continue OnError = "continue"
	Retry    OnError = "retry"
)

// Hook is one command of [Hooks].
type Hook struct {
	Command []string
	// Timeout limits one attempt.
	Timeout time.Duration
	OnError OnError
	// Retries is how many more attempts are made if OnError is Retry.
	Retries int
}

// LoadWorkload reads the workload file called name, whose sleep settings start from defaults. Relative
// paths in it start from the file's directory. The workload is nil if the file has errors.
func LoadWorkload(name string, defaults Sleep) (*Workload, Faults) {
	root, err := readYAML(name)
	if err != nil {
		return nil, faultsOf(name, err)
	}
	return readWorkload(name, root, defaults)
}

// readWorkload is like LoadWorkload, for a file that has already been parsed into root.
func readWorkload(name string, root *node, defaults Sleep) (*Workload, Faults) {
	r := workloadReader{decoder: decoder{dir: filepath.Dir(name), inWorkload: true}, Workload: Workload{
		ID: strings.TrimSuffix(filepath.Base(name), filepath.Ext(name)), File: name,
		Container: Container{Provider: DockerProvider, Warm: Gated, Volumes: defaultVolumes()},
		Pool:      Pool{MinSize: 1, MaxSize: 10},
		Sleep:     defaults,
		Limits:    Limits{OnExpiry: Gone, CountTraffic: true},
		Sync:      DefaultSync(),
	}}
	// A release waits for the stop, so the default grace period is Docker's 10 seconds rather than GoDoxy's minute.
	if defaults.StopTimeout == DefaultSleep().StopTimeout {
		r.Sleep.StopTimeout = 10 * time.Second
	}
	r.Sleep.StartEndpoint = ""

	if !r.readSection(root, r.fields()).HasErrors() {
		r.finish(root.place)
	}
	if r.faults.HasErrors() {
		return nil, r.faults
	}
	if r.Route != nil {
		r.Route.Backend.Alias = r.ID // a header may refer to it, as $upstream_name
	}
	return &r.Workload, r.faults
}

var serverFileName = regexp.MustCompile(`(?i)dormouse|server|config|settings`)

// IsWorkloadFile guesses from its keys whether the file called name is a workload file rather than a
// server file. A file that is empty or cannot be parsed counts as one if its directory is called
// "workloads". Elsewhere, an empty file counts as one unless it is named like a server file.
func IsWorkloadFile(name string) bool {
	root, err := readYAML(name)
	if err != nil || len(root.children) == 0 { // only the file's directory and name can tell
		name, _ = filepath.Abs(name)
		return filepath.Base(filepath.Dir(name)) == "workloads" || err == nil && !serverFileName.MatchString(filepath.Base(name))
	}
	ofWorkloads, ofServers := new(workloadReader).fields(), new(serverReader).fields().with(fields{"services": nil, "proxmox": nil})
	score := 0
	for _, n := range root.children {
		if _, ok := ofWorkloads.find(n.key); ok {
			score++
		} else if _, ok := ofServers.find(n.key); ok {
			score--
		}
	}
	return score > 0 && !isCompose(root)
}

// workloadReader reads one workload file.
type workloadReader struct {
	Workload
	decoder
	// places records where the settings were written that a later check may have to name in a fault.
	places struct {
		id, minSize, route, sink string
		mappings                 []string
	}
}

// fields returns the readers of the top-level keys of a workload file.
func (r *workloadReader) fields() fields {
	sleep := r.sleepFields(&r.Sleep)
	delete(sleep, "start_endpoint")
	// The networks and name servers may be set at the top level or in the pool section, but only once.
	networks := atMostOnce(new(string), r.readNetworks)
	dns := atMostOnce(new(string), values(&r.Container.DNS, parseDNSServer))
	return r.containerFields().with(fields{
		"id":       atMostOnce(&r.places.id, optional(value(&r.ID, parseText))),
		"name":     value(&r.Name, parseText),
		"route":    atMostOnce(&r.places.route, optional(r.readRoute)),
		"networks": networks,
		"dns":      dns,
		"sleep":    r.section(sleep),
		"pool":     r.section(r.poolFields(networks, dns)),
		"limits": r.section(fields{
			"max_lifetime":  r.duration(&r.Limits.MaxLifetime, ParseDuration),
			"max_idle":      r.duration(&r.Limits.MaxIdle, ParseDuration),
			"max_execs":     value(&r.Limits.MaxExecs, between(0, MaxExecs)),
			"on_expiry":     value(&r.Limits.OnExpiry, oneOf("what follows an expiry", Gone, Renew)),
			"count_traffic": value(&r.Limits.CountTraffic, parseBool),
		}),
		"hooks": r.section(fields{
			"post_claim":  r.hooksReader(&r.Hooks.PostClaim),
			"pre_release": r.hooksReader(&r.Hooks.PreRelease),
		}),
		"sync": r.section(r.syncFields()),
	})
}

// MaxExecs limits the commands that run at once in one claim, whatever its [Limits] say.
const MaxExecs = 256

const maxPoolSize = 10_000

// poolFields returns the readers of the pool section. networks and dns are the readers of the
// top-level settings of those names, which may be written in this section instead.
func (r *workloadReader) poolFields(networks, dns reader) fields {
	minSize := atMostOnce(&r.places.minSize, value(&r.Pool.MinSize, between(0, maxPoolSize)))
	fileIdleTTL := atMostOnce(new(string), r.duration(&r.Pool.FileIdleTTL, ParseDuration))
	return fields{
		"min_size":         minSize,
		"min_idle":         minSize,
		"max_size":         value(&r.Pool.MaxSize, between(1, maxPoolSize)),
		"warm":             value(&r.Container.Warm, oneOf("a depth", Created, Gated, Running)),
		"idle_timeout":     r.duration(&r.Pool.IdleTimeout, ParseDuration),
		"file_idle_ttl":    fileIdleTTL,
		"file_idle_ttl_ms": fileIdleTTL,
		"affinity_ttl":     r.duration(&r.Pool.AffinityTTL, ParseDuration),
		"networks":         networks,
		"dns":              dns,
		"network":          r.section(fields{"name": networks, "dns": dns}),
	}
}

func (r *workloadReader) hooksReader(into *[]Hook) reader {
	return r.each(func(n *node) error {
		h := Hook{Timeout: 30 * time.Second, OnError: Fail, Retries: 1}
		found := r.readSection(n, fields{
			"command":  commandReader(&h.Command),
			"timeout":  r.duration(&h.Timeout, parsePositiveDuration),
			"on_error": value(&h.OnError, oneOf("what follows a failure", Fail, Continue, Retry)),
			"retries":  value(&h.Retries, between(0, 100)),
		})
		*into = append(*into, h)
		if len(h.Command) == 0 && !found.HasErrors() {
			return invalid("the hook has no command", "add one, such as command: [/app, migrate]")
		}
		return nil
	})
}

// finish normalises the workload's id, container and sync settings, and reports those that are invalid or
// contradict each other. top is the place of the whole file, for faults that belong to no single setting.
func (r *workloadReader) finish(top string) {
	r.ID = strings.ToLower(r.ID)
	if id, err := parseHost(r.ID); err != nil || id != r.ID || len(id) > 40 || strings.ContainsAny(id[:1], "-_") {
		r.report(cmp.Or(r.places.id, top), notA(r.ID, "usable as a pool's id", "set id to at most 40 letters, digits and hyphens"))
	}
	if r.Pool.MinSize > r.Pool.MaxSize {
		r.report(r.places.minSize, invalid("more containers are to be warm than the pool may hold", "lower it, or raise pool.max_size"))
	}
	if mode := r.Container.NetworkMode; r.Route != nil && (mode == "none" || mode == "host") {
		r.report(r.places.route, invalid("a route cannot lead to one tenant's container with network_mode "+mode, "remove one of the two"))
	}
	r.checkContainer(top)
	r.normaliseSync()
}
