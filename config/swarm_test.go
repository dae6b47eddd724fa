package config

import (
	"errors"
	"strings"
	"testing"
	"time"
)

func TestSwarmIsRead(t *testing.T) {
	s, faults := LoadServer(write(t, t.TempDir(), "d.yaml", "swarm: {enabled: yes, host: 'tcp://manager:2375', require_label: edge=a}"))
	same(t, faults, nil)
	same(t, s.Swarm, Swarm{Enabled: true, Host: "tcp://manager:2375", RequireLabel: "edge=a"})
	same(t, s.Swarm.Selects(map[string]string{"proxy.aliases": "wiki", "edge": "a"}), true)
	same(t, s.Swarm.Selects(map[string]string{"proxy.aliases": "wiki", "edge": "b"}), false)
}

func TestSwarmServiceIsLimitedToWhatSwarmCanDo(t *testing.T) {
	// These suit containers, and must cost a Swarm service no fault.
	defaults := DefaultSleep()
	defaults.IdleTimeout, defaults.StopMethod, defaults.StopAfter, defaults.StopSignal, defaults.IdleCPU = time.Hour, Pause, 2*time.Hour, "SIGINT", 0.1
	global := errors.New("it is a global service")
	for _, test := range []struct {
		label    string
		obstacle error
		severity Severity
		problem  string
		sleeps   bool
	}{
		{label: "proxy.stop_method=stop", sleeps: true},
		{label: "dormouse.replicas=3", sleeps: true},
		{label: "dormouse.replicas=0", severity: Warning, problem: "not a number of replicas", sleeps: true},
		{label: "proxy.stop_method=kill", severity: Warning, problem: "cannot be told to kill", sleeps: true},
		{label: "proxy.stop_signal=INT", severity: Warning, problem: "which signal", sleeps: true},
		{label: "proxy.stop_method=pause", severity: Error, problem: "cannot be paused"},
		{label: "proxy.stop_after=3h", severity: Error, problem: "cannot be paused"},
		{label: "proxy.idle_cpu=5%", severity: Error, problem: "processor use"},
		{label: "proxy.idle_watch=/data", severity: Error, problem: "mounts"},
		{label: "proxy.wake_timeout=1m", obstacle: global},
		{label: "proxy.idle_timeout=1m", obstacle: global, severity: Error, problem: "a global service"},
		{label: "sablier.enable=true", obstacle: global, severity: Error, problem: "a global service"},
	} {
		t.Run(test.label, func(t *testing.T) {
			name, text, _ := strings.Cut(test.label, "=")
			s, faults := FromSwarmLabels("edge_wiki", map[string]string{"proxy.wiki.port": "80", name: text}, nil, defaults, test.obstacle)
			same(t, len(s.Routes), 1)
			same(t, s.Sleep.IdleTimeout > 0 || s.Sablier.Enabled, test.sleeps)
			if test.problem == "" {
				same(t, faults, nil)
				same(t, s.Sleep.Method(), Stop)
			} else if len(faults) != 1 || faults[0].Severity != test.severity || faults[0].Place != "label "+name || !strings.Contains(faults[0].Problem, test.problem) {
				t.Errorf("faults = %v", faults)
			}
		})
	}
}
