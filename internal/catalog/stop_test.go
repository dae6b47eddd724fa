package catalog

import (
	"fmt"
	"testing"
	"time"

	"dormouse/internal/engine"
	"dormouse/provider"
)

func TestContainersOwnStopBeatsTheDefaultsAndALabelBeatsIt(t *testing.T) {
	settings := defaults()
	settings.Defaults.StopTimeout, settings.Defaults.StopSignal = 5*time.Second, "SIGINT"
	withOwnStop := func(c provider.Container) provider.Container {
		c.StopTimeout, c.StopSignal = new(5*time.Minute), "SIGQUIT"
		return c
	}
	containers := []provider.Container{
		container("a", "proxy.depends_on=d"),
		withOwnStop(container("b", "proxy.idle_timeout=1m")),
		withOwnStop(container("c", "proxy.stop_timeout=1m", "proxy.stop_signal=HUP")),
		withOwnStop(container("d")),
	}
	stops := func(e *engine.Engine) (all []string) {
		for _, s := range Preview(settings, []*engine.Engine{e}, [][]provider.Container{containers}).Services {
			all = append(all, fmt.Sprint(s.Sleep.StopTimeout, s.Sleep.StopSignal))
		}
		return all
	}
	same(t, stops(engine.Docker()), []string{"5sSIGINT", "5m0sSIGQUIT", "1m0sSIGHUP", "5m0s"})
	// Swarm gives a task its own time whatever we say, so we wait at least so long.
	same(t, stops(engine.Swarm()), []string{"5s", "5m0s", "5m0sSIGHUP", "5m0s"})
}

func TestAutoRemoveIsReportedWhereAStopWasAskedFor(t *testing.T) {
	containers := []provider.Container{
		container("dependency"),
		container("stop-after", "proxy.idle_timeout=1m", "proxy.stop_after=1h", "proxy.depends_on=dependency"),
		container("paused", "proxy.idle_timeout=1m", "proxy.stop_method=pause"),
		container("sleepless", "proxy.aliases=sleepless"),
		container("stranger"),
	}
	for i := range containers {
		containers[i].AutoRemove = true
	}
	view := Preview(defaults(), []*engine.Engine{docker(nil)}, [][]provider.Container{containers})
	var warned []string
	for _, fault := range view.Faults {
		warned = append(warned, fault.Service)
	}
	same(t, warned, []string{"stop-after", "dependency"})
	for _, s := range view.Services {
		same(t, fmt.Sprint(s.Sleep.Method(), s.Sleep.StopAfter), "pause0s")
	}
}

func TestTraefiksLabelsAreRecognised(t *testing.T) {
	const rule = "traefik.http.routers.a.rule=Host(`a`)"
	for want, containers := range map[bool][]provider.Container{
		true:  {container("a", rule), container("a", "traefik.enable=true"), container("a", "Traefik.Enable=True", rule)},
		false: {container("a"), container("a", "traefik.enable=false", rule), container("a", "enable=true")},
	} {
		for _, c := range containers {
			same(t, isBehindTraefik(c.Labels), want)
		}
	}
}
