package config

import (
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/mattn/go-shellwords"
)

// ProviderName names the engine that runs a workload's containers.
type ProviderName string

// The engines that can run workloads: Docker, or local processes.
const (
	DockerProvider  ProviderName = "docker"
	ProcessProvider ProviderName = "process"
)

// Container holds the settings of a workload that its containers are created from. When they
// change, the containers are replaced, whereas a change to the rest of a workload applies at
// once. Most fields mean what the key of the same name means in a Compose file.
type Container struct {
	Provider ProviderName `json:"provider"`
	// Warm is how far the pool prepares a container before a tenant claims it.
	Warm  Depth  `json:"warm"`
	Image string `json:"image,omitempty"`
	// Entrypoint and Command are nil to use those of the image. An Entrypoint that is
	// empty but not nil means that there is no entrypoint.
	Entrypoint []string `json:"entrypoint,omitzero"`
	Command    []string `json:"command,omitempty"`
	// Environment holds NAME=value pairs.
	Environment []string `json:"environment,omitempty"`
	WorkingDir  string   `json:"workingDir,omitempty"`
	User        string   `json:"user,omitempty"`
	// ReadOnly makes the container's root filesystem read-only.
	ReadOnly    bool         `json:"readOnly,omitempty"`
	Healthcheck *Healthcheck `json:"healthcheck,omitempty"`
	Resources   Resources    `json:"resources,omitzero"`
	// Volumes begins with the three built-in volumes: state, secrets and comm.
	Volumes []Volume `json:"volumes"`
	// NetworkMode is "bridge", "host", "none" or empty. If neither it nor Networks is
	// set, the containers are isolated from each other.
	NetworkMode string   `json:"networkMode,omitempty"`
	Networks    []string `json:"networks,omitempty"`
	// DNS lists the IP addresses of the name servers that the container uses.
	DNS []string `json:"dns,omitempty"`
}

// Healthcheck is a health check as Compose defines it. A zero field keeps the image's value.
type Healthcheck struct {
	// Test is the command, preceded by CMD or CMD-SHELL, or NONE alone to disable the check.
	Test        []string      `json:"test,omitempty"`
	Interval    time.Duration `json:"interval,omitempty"`
	Timeout     time.Duration `json:"timeout,omitempty"`
	StartPeriod time.Duration `json:"startPeriod,omitempty"`
	Retries     int           `json:"retries,omitempty"`
}

// Resources holds the limits and reservations of a container. Memory is in bytes, and zero means none is set.
type Resources struct {
	// CPUs, Memory and PIDs are limits. CPUs counts cores, and may be a fraction.
	CPUs   float64 `json:"cpus,omitempty"`
	Memory int64   `json:"memory,omitempty"`
	PIDs   int     `json:"pids,omitempty"`
	// ReservedCPUs and ReservedMemory are soft reservations, which matter when the host is short of either.
	ReservedCPUs   float64 `json:"reservedCpus,omitempty"`
	ReservedMemory int64   `json:"reservedMemory,omitempty"`
}

// StateVolume is the name of the only volume whose files outlast the container.
const StateVolume = "state"

// Volume is a directory that is mounted into a container, and that no other container shares.
type Volume struct {
	Name string `json:"name"`
	// Target is the absolute path at which the volume is mounted.
	Target   string `json:"target"`
	ReadOnly bool   `json:"readOnly,omitempty"`
	// Seed, if set, is a local directory whose files are copied into the volume at a claim, if the volume is empty.
	Seed string `json:"-"`
}

func defaultVolumes() []Volume {
	return []Volume{{Name: StateVolume, Target: "/state"}, {Name: "secrets", Target: "/secrets", ReadOnly: true}, {Name: "comm", Target: "/comm"}}
}

// containerFields returns the readers of the workload's Compose-style container settings.
func (r *workloadReader) containerFields() fields {
	c, limits := &r.Container, &r.Container.Resources
	return fields{
		"provider":     value(&c.Provider, oneOf("a provider", DockerProvider, ProcessProvider)),
		"image":        value(&c.Image, parseText),
		"entrypoint":   argumentsReader(&c.Entrypoint),
		"command":      argumentsReader(&c.Command),
		"environment":  r.environmentReader(&c.Environment),
		"working_dir":  value(&c.WorkingDir, parseText),
		"user":         value(&c.User, parseText),
		"read_only":    value(&c.ReadOnly, parseBool),
		"network_mode": value(&c.NetworkMode, oneOf("a network mode", "bridge", "host", "none")),
		"healthcheck":  r.readHealthcheck,
		"volumes":      r.readVolumes,
		"deploy": r.section(fields{"resources": r.section(fields{
			"limits": r.section(fields{
				"cpus":   value(&limits.CPUs, parseCPUs),
				"memory": value(&limits.Memory, parseSize),
				"pids":   value(&limits.PIDs, between(0, 1<<22)),
			}),
			"reservations": r.section(fields{
				"cpus":   value(&limits.ReservedCPUs, parseCPUs),
				"memory": value(&limits.ReservedMemory, parseSize),
			}),
		})}),
	}
}

// argumentsReader returns a reader of a list of arguments, or of one line that it splits as Compose
// does: by a shell's quoting rules, but without running a shell, which an image may not have.
func argumentsReader(into *[]string) reader {
	return func(n *node) error {
		switch {
		case n.null:
			return nil
		case n.shape == mapping || len(n.children) > 0:
			return commandReader(into)(n)
		}
		parser := shellwords.NewParser()
		words, err := parser.Parse(n.text)
		if err != nil || parser.Position >= 0 {
			return invalid("this line has an open quote, or needs a shell", `write it as a list, such as [sh, -c, "a && b"]`)
		}
		*into = append([]string{}, words...)
		return nil
	}
}

// parseDNSServer accepts only an IP address. The engine would refuse a host name each time it created a container.
func parseDNSServer(s string) (string, error) {
	ip, err := parseIP(s)
	return ip.String(), err
}

// readNetworks reads a list of network names, or Compose's mapping of names if its entries have no options.
func (r *workloadReader) readNetworks(n *node) error {
	if n.shape != mapping {
		return values(&r.Container.Networks, parseText)(n)
	}
	return r.entries(strings.TrimSpace, func(n *node) error {
		r.Container.Networks = append(r.Container.Networks, n.key)
		return r.section(fields{})(n)
	})(n)
}

// readHealthcheck reads a Compose health check, and makes its test begin with CMD, CMD-SHELL or NONE.
func (r *workloadReader) readHealthcheck(n *node) error {
	h, disabled := new(Healthcheck), false
	r.Container.Healthcheck = h
	err := r.section(fields{
		"interval":     r.duration(&h.Interval, ParseDuration),
		"timeout":      r.duration(&h.Timeout, ParseDuration),
		"start_period": r.duration(&h.StartPeriod, ParseDuration),
		"retries":      value(&h.Retries, between(0, 1_000_000)),
		"disable":      value(&disabled, parseBool),
		"test": func(n *node) error {
			if err := commandReader(&h.Test)(n); err != nil {
				return err
			}
			switch kind := strings.ToUpper(h.Test[0]); {
			case n.shape == scalar:
				h.Test = []string{"CMD-SHELL", n.text}
			case !slices.Contains([]string{"CMD", "CMD-SHELL", "NONE"}, kind):
				h.Test = slices.Insert(h.Test, 0, "CMD")
			case len(h.Test) == 1 && kind != "NONE":
				return invalid("the test has no command", "add one after "+kind)
			default:
				h.Test[0] = kind
			}
			return nil
		},
	})(n)
	if disabled {
		h.Test = []string{"NONE"}
	}
	return err
}

// readVolumes reads the options of the built-in volumes and adds the custom ones. No two volumes may
// share a name or a target. If the file has any error so far, it neither adds nor compares them.
func (r *workloadReader) readVolumes(n *node) error {
	volume := func(v *Volume) fields {
		return fields{"target": value(&v.Target, parseMountTarget), "read_only": value(&v.ReadOnly, parseBool), "seed": value(&v.Seed, r.parseSeed)}
	}
	var custom []Volume
	f := fields{"custom": r.each(func(n *node) error {
		var v Volume
		found := r.readSection(n, volume(&v).with(fields{"name": value(&v.Name, parseHost)}))
		custom = append(custom, v)
		if (v.Name == "" || v.Target == "") && !found.HasErrors() {
			return invalid("the volume lacks a name or a target", "give it both")
		}
		return nil
	})}
	for i := range r.Container.Volumes {
		f[r.Container.Volumes[i].Name] = r.section(volume(&r.Container.Volumes[i]))
	}
	if err := r.section(f)(n); err != nil || r.faults.HasErrors() {
		return err
	}
	r.Container.Volumes = append(r.Container.Volumes, custom...)
	for i, v := range r.Container.Volumes {
		for _, other := range r.Container.Volumes[:i] {
			if v.Name == other.Name || v.Target == other.Target {
				return invalid(fmt.Sprintf("the volumes %s and %s share a name or a target", other.Name, v.Name), "give each its own")
			}
		}
	}
	return nil
}

// parseMountTarget parses an absolute path other than the root, and cleans it.
func parseMountTarget(s string) (string, error) {
	if !path.IsAbs(s) || path.Clean(s) == "/" {
		return "", notA(s, "a directory to mount at", "write an absolute path such as /data")
	}
	return path.Clean(s), nil
}

// parseSeed resolves a path relative to the workload file, and checks that it is a directory.
func (r *workloadReader) parseSeed(s string) (string, error) {
	dir, err := r.resolvePath(s)
	if info, statErr := os.Stat(dir); err == nil && (statErr != nil || !info.IsDir()) {
		return "", invalid(dir+" is not a directory", "name one, relative to this file")
	}
	return dir, err
}

// checkContainer reports, at the place top, the first container setting that is missing, contradicts another,
// or cannot be applied by the provider. For a process, it also makes the working directory absolute.
func (r *workloadReader) checkContainer(top string) {
	c := &r.Container
	switch {
	case c.NetworkMode != "" && len(c.Networks) > 0:
		r.report(top, invalid("network_mode and networks exclude each other", "remove one of the two"))
	case c.Resources.Memory > 0 && c.Resources.ReservedMemory > c.Resources.Memory:
		r.report(top, invalid("more memory is reserved than the limit allows", "lower the reservation, or raise the limit"))
	case c.Provider == DockerProvider && c.Image == "":
		r.report(top, invalid("the workload has no image", `add one, or "provider: process" to run its command on this machine`))
	case c.Provider == DockerProvider:
	case len(c.Command) == 0:
		r.report(top, invalid("a process needs a command", "add one, such as command: [./server, --port, $PORT]"))
	case c.User != "" || c.ReadOnly || c.NetworkMode != "" || len(c.Networks) > 0:
		r.report(top, invalid("a process cannot be confined by user, read_only or a network", "remove them, or run an image"))
	default:
		if c.Resources != (Resources{}) {
			r.report(top, warning("a process is not held to deploy.resources", "remove them, or run an image"))
		}
		if !filepath.IsAbs(c.WorkingDir) {
			var err error
			c.WorkingDir, err = filepath.Abs(filepath.Join(r.dir, c.WorkingDir))
			r.report(top, err)
		}
	}
}

// parseCPUs parses a number of cores from 0.01 to 4096.
func parseCPUs(s string) (float64, error) {
	cpus, err := strconv.ParseFloat(s, 64)
	if err != nil || !(cpus >= 0.01 && cpus <= 4096) {
		return 0, notA(s, "a number of CPUs", "write one such as 0.5 or 2")
	}
	return cpus, nil
}

// parseSize parses a size such as 512m into bytes. As in Compose, every unit is a power of 1024. A
// number without a unit is an error.
func parseSize(s string) (int64, error) {
	number, unit := cutWhile(s, func(r rune) bool { return r == '.' || '0' <= r && r <= '9' })
	n, err := strconv.ParseFloat(number, 64)
	if err == nil && unit == "" {
		return 0, invalid(fmt.Sprintf("%s has no unit, and would be bytes to Compose but megabytes to Boilerhouse", s), "add one, as in "+s+"m")
	}
	unit = strings.ToLower(unit)
	for power, prefix := range []string{"", "k", "m", "g", "t"} {
		if size := n * float64(int64(1)<<(10*power)); err == nil && size < 1<<60 &&
			slices.Contains([]string{prefix, prefix + "b", prefix + "i", prefix + "ib"}, unit) {
			return int64(size), nil
		}
	}
	return 0, notA(s, "a size", "write a number with a unit, such as 512m or 2GiB")
}
