// Package engine has the table of the engines that dormouse can drive. Each entry
// says when its engine is enabled, how to open it, how to read the settings of its
// containers, and what else it can do. The server and the catalog know the engines
// only through this table.
package engine

import (
	"slices"

	"dormouse/config"
)

// table lists every engine. When two services want the same name, host or port,
// the service of the earlier engine wins. The engines whose services are written
// in the server file come first, so that the file beats a label.
func table() []*Engine {
	return []*Engine{
		Process(),
		Proxmox(),
		Swarm(),
		Docker(),
	}
}

// Enabled returns the engines that settings ask for, in order of precedence. They are not open yet.
func Enabled(settings *config.Server) []*Engine {
	return slices.DeleteFunc(table(), func(e *Engine) bool { return !e.enabled(settings) })
}

// Setting is one setting of the server file.
type Setting struct {
	// Key names the setting in messages.
	Key string
	// Field points to the setting's value in a [config.Server].
	Field any
}

// FixedSettings lists the settings of all engines, enabled or not, that only a
// restart can change. The keys and their order, last engine first, are the same for any settings.
func FixedSettings(settings *config.Server) (fixed []Setting) {
	for _, e := range table() {
		if e.fixed != nil {
			fixed = append(e.fixed(settings), fixed...)
		}
	}
	return fixed
}
