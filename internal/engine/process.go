package engine

import (
	"path/filepath"

	"dormouse/config"
	"dormouse/provider/process"
)

// processDir is the subdirectory of the data directory that has the processes' records and output.
const processDir = "processes"

// Process returns the table's entry for local commands. It is always enabled, since any workload may use it.
func Process() *Engine {
	return &Engine{
		Name:     string(config.ProcessProvider),
		OnHost:   true,
		enabled:  func(*config.Server) bool { return true },
		open:     openProcess,
		declared: declaredProcesses,
	}
}

// openProcess makes the client for local commands, which adopts the processes that an earlier server left running.
func openProcess(settings *config.Server, env Env) (Client, error) {
	p, err := process.New(filepath.Join(env.DataDir, processDir), settings.Processes)
	if err != nil {
		return Client{}, err
	}
	p.SetLogger(env.Log)
	redeclare := func(next *config.Server, drain func(string)) map[string]string {
		return p.Redeclare(next.Processes, drain)
	}
	return Client{Provider: p, Close: p.Close, Factory: p, Redeclare: redeclare}, nil
}

// declaredProcesses returns the services that the server file runs as local commands.
func declaredProcesses(settings *config.Server) (services []*config.Service) {
	for i := range settings.Processes {
		services = append(services, &settings.Processes[i].Service)
	}
	return services
}
