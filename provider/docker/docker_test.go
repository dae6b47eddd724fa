package docker_test

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/provider"
	"dormouse/provider/docker"
	"dormouse/provider/internal/contract"
)

var suite testenv.Suite

func TestMain(m *testing.M) {
	defer suite.Close()
	m.Run()
}

func open(t *testing.T, host string) provider.Factory {
	t.Helper()
	settings := config.DefaultServer().Docker
	settings.Host = host
	p, err := docker.New(settings)
	testenv.Check(t, err)
	t.Cleanup(func() { p.Close() })
	return p
}

func appImage(t *testing.T) string {
	t.Helper()
	image := suite.AppImage(t)
	image.Changes = append(image.Changes, `HEALTHCHECK --interval=1h CMD ["/app", "check"]`)
	return suite.Image(t, image)
}

func TestContract(t *testing.T) {
	contract.Run(t, func(t *testing.T, args ...string) contract.Subject {
		t.Helper()
		engine := testenv.NeedDocker(t)
		name := engine.Create(t, "app", append([]string{appImage(t)}, args...)...)
		return contract.Subject{
			Open: func() provider.Provider { return open(t, "") },
			ID:   engine.Inspect(t, name, "{{.Id}}"), App: "/app", Port: 80,
		}
	})
}

func TestFactoryContract(t *testing.T) {
	contract.RunFactory(t, func(t *testing.T) contract.Maker {
		t.Helper()
		return contract.Maker{
			Open: func() provider.Factory { return open(t, "") },
			App:  config.Container{Image: appImage(t)}, Path: "/app", Launcher: suite.Dormouse(t),
		}
	})
}

func TestStopWithASignalDefeatsARestartPolicy(t *testing.T) {
	t.Parallel()
	engine, p := testenv.NeedDocker(t), open(t, "")
	name := engine.Create(t, "app", "--restart", "always", "--stop-signal", "SIGTERM", appImage(t))
	testenv.Check(t, p.Start(t.Context(), name))
	testenv.Check(t, p.Stop(t.Context(), name, "SIGUSR1", time.Second))
	if state := engine.State(t, name); state != "exited" {
		t.Errorf("state = %s; want exited", state)
	}
}

func TestAddressesAndPorts(t *testing.T) {
	t.Parallel()
	engine, p := testenv.NeedDocker(t), open(t, "")
	network := engine.Network(t)
	name := engine.Create(t, "app", "--expose", "53/udp", "--publish", "127.0.0.1::80", appImage(t))
	engine.Do(t, "network", "connect", network, name)

	c, err := p.Inspect(t.Context(), name)
	testenv.Check(t, err)
	if !slices.Equal(c.Exposed, []config.Port{{Number: 53, UDP: true}, {Number: 80}}) {
		t.Errorf("a container that never ran exposes %v", c.Exposed)
	}

	engine.Do(t, "start", name)
	sidecar := engine.Create(t, "sidecar", "--network", "container:"+name, appImage(t), "-boot", "1h")
	engine.Do(t, "start", sidecar)
	for _, id := range []string{sidecar, name} {
		c, err = p.Inspect(t.Context(), id)
		testenv.Check(t, err)
		for asked, meant := range map[string]string{"": "bridge", network: network} {
			want := engine.Inspect(t, name, `{{(index .NetworkSettings.Networks "`+meant+`").IPAddress}}:80`)
			if got, err := c.Address(asked, config.Port{Number: 80}); got.String() != want {
				t.Errorf("%s on %q = %v, %v; want %s", id, asked, got, err, want)
			}
		}
	}

	c.Networks = nil // as from outside Docker Desktop's virtual machine
	want := engine.Do(t, "port", name, "80")
	if got, err := c.Address("", config.Port{Number: 80}); got.String() != want || !got.Relayed {
		t.Errorf("published address = %+v, %v; want %s", got, err, want)
	}
}

func TestSocketProxysResponsesAreUnderstood(t *testing.T) {
	t.Setenv("DOCKER_HOST", "")
	hosts := map[string]error{"unix://" + filepath.Join(t.TempDir(), "absent.sock"): provider.ErrUnavailable}
	for status, want := range map[int]error{http.StatusForbidden: provider.ErrRefused, http.StatusServiceUnavailable: provider.ErrUnavailable} {
		proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) }))
		defer proxy.Close()
		hosts["tcp://"+proxy.Listener.Addr().String()] = want
	}
	for host, want := range hosts {
		if _, err := open(t, host).Exec(t.Context(), "id", []string{"true"}); !errors.Is(err, want) {
			t.Errorf("%s: %v; want %v", host, err, want)
		}
	}
}
