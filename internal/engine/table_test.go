package engine

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/provider"
)

// allEnabled returns settings that enable every engine. No test contacts one.
func allEnabled() *config.Server {
	settings := config.DefaultServer()
	settings.Swarm.Enabled = true
	settings.Proxmox.URL = "https://127.0.0.1:1"
	return &settings
}

func TestEveryEntryIsComplete(t *testing.T) {
	settings, seen := allEnabled(), map[string]bool{}
	for _, e := range table() {
		if e.Name == "" || seen[e.Name] {
			t.Errorf("the name %q is empty or used twice", e.Name)
		}
		seen[e.Name] = true
		if !e.enabled(settings) {
			t.Fatalf("allEnabled does not enable %s", e.Name)
		}
		if (e.declared == nil) == (e.readLabels == nil) {
			t.Errorf("%s must set either declared or readLabels", e.Name)
		}
		testenv.Check(t, e.Open(settings, Env{DataDir: t.TempDir(), Log: slog.New(slog.DiscardHandler)}))
		if e.Provider == nil || e.IsDeclared() != (e.Redeclare != nil) {
			t.Errorf("%s must have a Provider, and Redeclare exactly if it is declared", e.Name)
		}
		// A workload may name exactly the engines that can run a pool.
		mayRunPools := slices.Contains([]config.ProviderName{config.DockerProvider, config.ProcessProvider}, config.ProviderName(e.Name))
		if mayRunPools != (len(Factories([]*Engine{e})) == 1) {
			t.Errorf("%s: a workload may name it: %v, but its Factory is %T", e.Name, mayRunPools, e.Factory)
		}
		e.Close()
	}
}

func TestEnginesOfTheServerFileComeFirst(t *testing.T) {
	for want, settings := range map[string]*config.Server{
		"[process]":                      {},
		"[process docker]":               new(config.DefaultServer()),
		"[process proxmox swarm docker]": allEnabled(),
	} {
		var names []string
		for _, e := range Enabled(settings) {
			names = append(names, e.Name)
		}
		if got := fmt.Sprint(names); got != want {
			t.Errorf("got %s; want %s", got, want)
		}
	}
}

func TestClusterKeysKeepTheirStoredForm(t *testing.T) {
	identify := func(context.Context) (string, error) { return "host ID", nil }
	if got, _ := clusterKey("docker", identify, "a=b")(t.Context()); got != "docker host ID a=b" {
		t.Errorf("Docker's key is %q", got)
	}
	e := Proxmox()
	testenv.Check(t, e.Open(allEnabled(), Env{}))
	defer e.Close()
	if got, _ := e.ClusterKey(t.Context()); got != "proxmox  " {
		t.Errorf("Proxmox's key is %q", got)
	}
}

func TestIdentityIsEngineScopeAndName(t *testing.T) {
	composed := map[string]string{composeLabel + "project": "p", composeLabel + "service": "web", composeLabel + "container-number": "2"}
	oneOff := map[string]string{composeLabel + "project": "p", composeLabel + "service": "web", composeLabel + "oneoff": "True"}
	for _, tc := range []struct {
		engine *Engine
		labels map[string]string
		want   Replica
	}{
		{Docker(), composed, Replica{Identity{"docker", "p", "web"}, "2", true}},
		{Docker(), oneOff, Replica{Identity{"docker", "p", "p_web"}, "", false}},
		{Docker(), nil, Replica{Identity{"docker", "", "p_web"}, "", false}},
		{Swarm(), map[string]string{config.StackLabel: "p"}, Replica{Identity{"swarm", "p", "web"}, "", true}},
		{Process(), composed, Replica{Identity{"process", "", "p_web"}, "", false}},
	} {
		if got := tc.engine.Identify(provider.Container{Name: "p_web", Labels: tc.labels}); got != tc.want {
			t.Errorf("%v: got %+v; want %+v", tc.labels, got, tc.want)
		}
	}
}
