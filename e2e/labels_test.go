package e2e

import (
	"net/http"
	"testing"

	"dormouse/internal/testenv"
)

func TestContainersComeAndGo(t *testing.T) {
	h := newHost(t, "")
	h.Serve()
	name := h.app("app", "")
	h.AwaitState("app", "napping")
	h.serves("app")

	h.docker.Do(t, "kill", name)
	h.serves("app") // whether or not the event is in yet

	h.docker.Do(t, "rename", name, name+"-renamed")
	h.AwaitState(name+"-renamed", "ready")
	h.serves("app")

	h.docker.Do(t, "rm", "--force", name+"-renamed")
	testenv.Eventually(t, "the route is gone", func() bool { return h.Get("app").Status == http.StatusNotFound })
}

func TestUnvisitedContainersSleepAndUnlabelledOnesDoNot(t *testing.T) {
	h := newHost(t, "defaults: {idle_timeout: 1s}")
	before, bystander := h.app("before", ""), h.create("bystander", "", appImage(t))
	h.docker.Do(t, "start", before, bystander)
	h.Serve()
	after := h.app("after", "")
	h.docker.Do(t, "start", after)
	h.awaitContainer(before, "exited")
	h.awaitContainer(after, "exited")
	want(t, h.docker.State(t, bystander), "running")
}

func TestFaultsAreNamedEverywhereAndCostOneRoute(t *testing.T) {
	h := newHost(t, "")
	name := h.app("good,bad", "proxy.bad.prot=80")
	h.Serve()
	h.serves("good")
	want(t, h.Get("bad").Status, http.StatusNotFound)

	checked, ok := h.Try("check")
	want(t, ok, false)
	contains(t, checked, "good.*")
	for _, report := range []string{checked, h.Do("status"), h.Output()} {
		contains(t, report, name, "proxy.bad.prot", "did you mean", "port")
	}
}

func TestRefusedClientWakesNothing(t *testing.T) {
	h := newHost(t, "")
	name := h.app("app", "proxy.app.middlewares.cidr_whitelist.allow=10.0.0.0/8")
	h.Serve()
	for _, path := range []string{"/", "/$godoxy/loading", "/$dormouse/wake-events"} {
		want(t, h.Request(http.MethodGet, "app", path, "").Status, http.StatusForbidden)
	}
	contains(t, h.Do("status", name), "napping")
	want(t, h.docker.State(t, name), "created")
}
