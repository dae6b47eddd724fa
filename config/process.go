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

// readProcess reads one entry of the server file's services, and appends it to the server's processes.
func (r *serverReader) readProcess(n *node) (err error) {
	var p Process
	p.Dir, err = filepath.Abs(r.dir)
	r.report(n.place, err)
	found := r.readService(n, &p.Service, fields{
		"command":     commandReader(&p.Command),
		"healthcheck": commandReader(&p.Healthcheck),
		"dir":         value(&p.Dir, r.resolvePath),
		"environment": r.environmentReader(&p.Environment),
	})
	r.Processes = append(r.Processes, p)
	if len(p.Command) == 0 && !found.HasErrors() {
		return invalid("the service has no command", "add one, such as command: [./server, --port, 8080]")
	}
	return nil
}

// readService reads a service of the server file into s: its name from n's key, the settings that every
// service has, and those in extra. It returns the faults in the settings.
func (r *serverReader) readService(n *node, s *Service, extra fields) Faults {
	name, err := parseHost(n.key)
	r.report(n.place, err)
	*s = Service{Name: name, Sleep: r.Defaults}
	return r.readSection(n, r.serviceFields(s).with(extra).with(fields{
		"sablier": r.section(s.sablierFields()),
		"routes": r.entries(strings.ToLower, func(n *node) error {
			s.Routes = append(s.Routes, r.readFileRoute(n))
			return nil
		}),
	}))
}

// commandReader returns a reader of a list of arguments, or of one line that is to be run by /bin/sh.
// A null setting keeps its default, and any other empty value is an error.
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

// environmentReader returns a reader of variables, written as a mapping or as a list of NAME=value. It
// appends each to into as NAME=value. Its errors never quote a value, which may be a secret.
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
