package config

import (
	"path/filepath"
	"strings"
)

// Process is a service that runs as a local command.
type Process struct {
	Service
	Command []string
	Dir     string
	// Environment holds NAME=value pairs.
	Environment []string
	// Healthcheck is a command that succeeds once the process is ready.
	Healthcheck []string
}

func readProcess(d *decoder, n *node, dir string, defaults Sleep) Process {
	p := Process{Service: Service{Sleep: defaults}}
	var err error
	p.Name, err = parseHost(n.key)
	d.report(n.place, err)
	p.Dir, err = filepath.Abs(dir)
	d.report(n.place, err)

	before := len(d.faults)
	d.read(n, d.section(p.fields().with(fields{
		"command":     command(&p.Command),
		"healthcheck": command(&p.Healthcheck),
		"dir":         value(&p.Dir, pathFrom(dir)),
		"environment": environment(d, &p.Environment),
		"sablier":     d.section(p.sablierFields()),
		"routes": d.entries(strings.ToLower, func(n *node) error {
			p.Routes = append(p.Routes, readRoute(d, n, dir))
			return nil
		}),
	})))
	if len(p.Command) == 0 && len(d.faults) == before {
		d.report(n.place, wrong("the service has no command", "add one, such as command: [./server, --port, 8080]"))
	}
	return p
}

func readRoute(d *decoder, n *node, dir string) Route {
	r := routeDraft{Route: Route{Place: n.place}, dir: dir}
	var err error
	r.Alias, err = parseAlias(n.key)
	r.report(n.place, err)
	r.read(n, r.section(r.fields()))
	r.finish(nil)
	d.faults = append(d.faults, r.faults...)
	return r.Route
}

// command reads a list of arguments, or one line for the shell.
func command(into *[]string) reader {
	return optional(func(n *node) error {
		bad := wrong("this takes a command", "write a list of arguments, or one line for the shell")
		*into = nil
		if strings.TrimSpace(n.text) != "" {
			*into = []string{"/bin/sh", "-c", n.text}
		}
		for _, argument := range n.children {
			if n.shape != list || argument.shape != scalar {
				return bad
			}
			*into = append(*into, argument.text)
		}
		if len(*into) == 0 {
			return bad
		}
		return nil
	})
}

// environment reads a mapping, or a list of NAME=value. Its faults never quote
// a value, which may be a secret.
func environment(d *decoder, into *[]string) reader {
	add := func(n *node) error {
		pair := n.text
		if n.key != "" {
			pair = n.key + "=" + n.text
		}
		unspaced := n.null && strings.Contains(n.key, ":") // to YAML, {NAME:value} is all name
		if n.shape != scalar || strings.Index(pair, "=") < 1 || strings.Contains(n.key, "=") || unspaced {
			return wrong("this is not a variable", `write "NAME: value", or "- NAME=value"`)
		}
		*into = append(*into, pair)
		return nil
	}
	return func(n *node) error {
		if n.shape != list {
			return d.entries(strings.TrimSpace, add)(n)
		}
		return d.each(add)(n)
	}
}
