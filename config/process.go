package config

import (
	"path/filepath"
	"strings"
)

// Process is a service of the server file that runs as a local command.
type Process struct {
	Service
	// Command is the program and its arguments.
	Command []string
	// Dir is the absolute path of the working directory.
	Dir string
	// Environment holds NAME=value pairs.
	Environment []string
	// Healthcheck is a command that succeeds once the process is ready.
	Healthcheck []string
}

// readProcess reads one entry of the server file's services. Relative paths start from dir.
func (d *decoder) readProcess(n *node, dir string, defaults Sleep) Process {
	p := Process{Service: Service{Sleep: defaults}}
	var err error
	p.Dir, err = filepath.Abs(dir)
	d.report(n.place, err)
	found := d.readService(n, &p.Service, dir, fields{
		"command":     commandReader(&p.Command),
		"healthcheck": commandReader(&p.Healthcheck),
		"dir":         value(&p.Dir, pathParser(dir)),
		"environment": d.environmentReader(&p.Environment),
	})
	if len(p.Command) == 0 && len(found) == 0 {
		d.report(n.place, invalid("the service has no command", "add one, such as command: [./server, --port, 8080]"))
	}
	return p
}

// readService reads a service of the server file into s: its name from n's key, the settings that every
// service has, and those in extra. It returns the faults in the settings.
func (d *decoder) readService(n *node, s *Service, dir string, extra fields) Faults {
	var err error
	s.Name, err = parseHost(n.key)
	d.report(n.place, err)
	return d.readSection(n, s.fields().with(extra).with(fields{
		"sablier": d.section(s.sablierFields()),
		"routes": d.entries(strings.ToLower, func(n *node) error {
			s.Routes = append(s.Routes, d.readFileRoute(n, dir))
			return nil
		}),
	}))
}

// readFileRoute reads and checks a route of the server file, whose alias is n's key.
func (d *decoder) readFileRoute(n *node, dir string) Route {
	r := routeDraft{Route: Route{Place: n.place}, dir: dir}
	var err error
	r.Alias, err = parseAlias(n.key)
	r.report(n.place, err)
	r.readSection(n, r.fields())
	r.finish(nil)
	d.faults = append(d.faults, r.faults...)
	return r.Route
}

// commandReader returns a reader of a list of arguments, or of one line that is to be run by /bin/sh.
func commandReader(into *[]string) reader {
	return optional(func(n *node) error {
		bad := invalid("this takes a command", "write a list of arguments, or one line for the shell")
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

// environmentReader returns a reader of variables, written as a mapping or as a list of NAME=value.
// Its errors never quote a value, which may be a secret.
func (d *decoder) environmentReader(into *[]string) reader {
	add := func(n *node) error {
		pair := n.text
		if n.key != "" {
			pair = n.key + "=" + n.text
		}
		unspaced := n.null && strings.Contains(n.key, ":") // YAML reads {NAME:value} as one key without a value
		if n.shape != scalar || strings.Index(pair, "=") < 1 || strings.Contains(n.key, "=") || unspaced {
			return invalid("this is not a variable", `write "NAME: value", or "- NAME=value"`)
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
