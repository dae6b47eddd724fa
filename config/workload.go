package config

import (
	"cmp"
	"errors"
	"path/filepath"
	"regexp"
	"strings"
	"time"
)

// Workload describes a container that each tenant gets a copy of.
type Workload struct {
	// ID is also the id of its pool.
	ID, Name  string
	File      string
	Container Container
	// Route is nil for a workload that is used through the API alone.
	Route  *TenantRoute
	Pool   Pool
	Sleep  Sleep
	Limits Limits
	Hooks  Hooks
	Sync   Sync
}

// Depth is how far a warm container is prepared.
type Depth string

// The depths.
const (
	Created Depth = "created"
	Gated   Depth = "gated"
	Running Depth = "running"
)

// Pool sizes a workload's pool, and says when its claims are released.
type Pool struct {
	MinSize, MaxSize int
	// IdleTimeout counts from the last use, and FileIdleTTL from the last use
	// or write. Zero is never.
	IdleTimeout, FileIdleTTL time.Duration
	AffinityTTL              time.Duration
}

// OnExpiry is what a request meets after a claim has expired.
type OnExpiry string

// What can follow an expiry.
const (
	Gone  OnExpiry = "gone"
	Renew OnExpiry = "renew"
)

// Limits bound a claim. Zero is no limit.
type Limits struct {
	MaxLifetime, MaxIdle time.Duration
	MaxExecs             int
	OnExpiry             OnExpiry
	// CountTraffic makes proxied requests count against MaxIdle.
	CountTraffic bool
}

// Hooks are commands that run in a tenant's container.
type Hooks struct {
	PostClaim, PreRelease []Hook
}

// OnError is what a failed hook leads to.
type OnError string

// What can follow a failed hook.
const (
	Fail     OnError = "fail"
	Continue OnError = "continue"
	Retry    OnError = "retry"
)

// Hook is one command.
type Hook struct {
	Command []string
	Timeout time.Duration
	OnError OnError
	// Retries is how many more attempts Retry makes.
	Retries int
}

// LoadWorkload reads a workload file. Relative paths in it are relative to the file.
func LoadWorkload(name string, defaults Sleep) (*Workload, Faults) {
	root, err := readYAML(name)
	if err != nil {
		return nil, faultsOf(name, err)
	}
	return readWorkload(name, root, defaults)
}

func readWorkload(name string, root *node, defaults Sleep) (*Workload, Faults) {
	r := workloadReader{dir: filepath.Dir(name), Workload: Workload{
		ID: strings.TrimSuffix(filepath.Base(name), filepath.Ext(name)), File: name,
		Container: Container{Provider: DockerProvider, Warm: Gated, Volumes: defaultVolumes()},
		Pool:      Pool{MinSize: 1, MaxSize: 10},
		Sleep:     defaults,
		Limits:    Limits{OnExpiry: Gone, CountTraffic: true},
		Sync:      DefaultSync(),
	}}
	// A release waits for the stop, so the usual grace is Docker's rather than GoDoxy's.
	if defaults.StopTimeout == DefaultSleep().StopTimeout {
		r.Sleep.StopTimeout = 10 * time.Second
	}
	r.Sleep.StartEndpoint = ""

	root.dropExtensions()
	if r.read(root, r.section(r.fields())); !r.faults.HasErrors() {
		r.check(root.place)
	}
	if r.faults.HasErrors() {
		return nil, r.faults
	}
	if r.Route != nil {
		r.Route.Backend.Alias = r.ID // which a header may name
	}
	return &r.Workload, r.faults
}

var serverFileName = regexp.MustCompile(`(?i)dormouse|server|config|settings`)

// IsWorkloadFile tells a workload file from a server file. One without any
// setting counts as a workload file, unless it is named like a server file.
func IsWorkloadFile(name string) bool {
	root, err := readYAML(name)
	if err == nil {
		root.dropExtensions()
	}
	if err != nil || len(root.children) == 0 { // only its place and its name can tell
		name, _ = filepath.Abs(name)
		return filepath.Base(filepath.Dir(name)) == "workloads" || err == nil && !serverFileName.MatchString(filepath.Base(name))
	}
	ofWorkloads, ofServers := new(workloadReader).fields(), new(Server).fields(new(decoder), "").with(fields{"services": nil, "proxmox": nil})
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

type workloadReader struct {
	Workload
	decoder
	dir string
	// places remembers where the settings are that a fault may have to name.
	places struct {
		id, minSize, route, networks, dns, sink string
		mappings                                []string
	}
}

func (r *workloadReader) fields() fields {
	sleep := r.Sleep.fields()
	delete(sleep, "start_endpoint")
	return r.containerFields().with(fields{
		"id":    once(&r.places.id, optional(value(&r.ID, parseText))),
		"name":  value(&r.Name, parseText),
		"route": once(&r.places.route, optional(r.readRoute)),
		"sleep": r.section(inMilliseconds(sleep, "idle_timeout", "wake_timeout", "stop_timeout", "stop_after", "loading_page_after")),
		"pool":  r.section(r.poolFields()),
		"limits": r.section(fields{
			"max_lifetime":  duration(&r.Limits.MaxLifetime),
			"max_idle":      duration(&r.Limits.MaxIdle),
			"max_execs":     value(&r.Limits.MaxExecs, between(0, MaxExecs)),
			"on_expiry":     value(&r.Limits.OnExpiry, oneOf("what follows an expiry", Gone, Renew)),
			"count_traffic": value(&r.Limits.CountTraffic, parseBool),
		}),
		"hooks": r.section(fields{
			"post_claim":  r.hooks(&r.Hooks.PostClaim),
			"pre_release": r.hooks(&r.Hooks.PreRelease),
		}),
		"sync": r.section(r.syncFields()),
	})
}

// MaxExecs bounds the commands that run at once in one claim, whatever its limits say.
const MaxExecs = 256

const maxPoolSize = 10_000

func (r *workloadReader) poolFields() fields {
	minSize := once(&r.places.minSize, value(&r.Pool.MinSize, between(0, maxPoolSize)))
	fileIdleTTL := once(new(string), duration(&r.Pool.FileIdleTTL))
	networks, dns := r.networks(), r.dns()
	return fields{
		"min_size":         minSize,
		"min_idle":         minSize,
		"max_size":         value(&r.Pool.MaxSize, between(1, maxPoolSize)),
		"warm":             value(&r.Container.Warm, oneOf("a depth", Created, Gated, Running)),
		"idle_timeout":     duration(&r.Pool.IdleTimeout),
		"file_idle_ttl":    fileIdleTTL,
		"file_idle_ttl_ms": fileIdleTTL,
		"affinity_ttl":     duration(&r.Pool.AffinityTTL),
		"networks":         networks,
		"dns":              dns,
		"network":          r.section(fields{"name": networks, "dns": dns}),
	}
}

func (r *workloadReader) hooks(into *[]Hook) reader {
	return r.each(func(n *node) error {
		h := Hook{Timeout: 30 * time.Second, OnError: Fail, Retries: 1}
		before := len(r.faults)
		r.read(n, r.section(fields{
			"command":  command(&h.Command),
			"timeout":  bareAsMilliseconds(value(&h.Timeout, parsePositiveDuration)),
			"on_error": value(&h.OnError, oneOf("what follows a failure", Fail, Continue, Retry)),
			"retries":  value(&h.Retries, between(0, 100)),
		}))
		if *into = append(*into, h); len(h.Command) == 0 && len(r.faults) == before {
			return wrong("the hook has no command", "add one, such as command: [/app, migrate]")
		}
		return nil
	})
}

// check holds the settings against each other.
func (r *workloadReader) check(top string) {
	r.ID = strings.ToLower(r.ID)
	if id, err := parseHost(r.ID); err != nil || id != r.ID || len(id) > 40 || strings.ContainsAny(id[:1], "-_") {
		r.report(cmp.Or(r.places.id, top), notA(r.ID, "usable as a pool's id", "set id to at most 40 letters, digits and hyphens"))
	}
	if r.Pool.MinSize > r.Pool.MaxSize {
		r.report(r.places.minSize, wrong("more containers are to be warm than the pool may hold", "lower it, or raise pool.max_size"))
	}
	if mode := r.Container.NetworkMode; r.Route != nil && (mode == "none" || mode == "host") {
		r.report(r.places.route, wrong("a route cannot lead to one tenant's container with network_mode "+mode, "remove one of the two"))
	}
	r.checkContainer(top)
	r.checkSync()
}

// once remembers where a setting was written, and refuses it under a second name.
func once(place *string, read reader) reader {
	return func(n *node) error {
		switch {
		case *place == "":
			err := read(n)
			if !errors.Is(err, errUnset) {
				*place = n.place
			}
			return err
		case n.merged, n.unset:
			return nil
		}
		return wrong("already set at "+*place, "remove one of the two")
	}
}

func duration(into *time.Duration) reader { return bareAsMilliseconds(value(into, parseDuration)) }

// bareAsMilliseconds follows Boilerhouse, in whose files a bare number is that.
func bareAsMilliseconds(read reader) reader {
	return func(n *node) error {
		if text := strings.TrimSpace(n.text); text != "" && strings.Trim(text, "0123456789") == "" {
			withUnit := *n
			withUnit.text = text + "ms"
			return read(&withUnit)
		}
		return read(n)
	}
}

func inMilliseconds(f fields, names ...string) fields {
	for _, name := range names {
		f[name] = bareAsMilliseconds(f[name])
	}
	return f
}
