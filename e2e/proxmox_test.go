package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pve"
)

// cluster serves one guest of the stand-in, wiki, whose number is 101.
func cluster(t *testing.T, guest pve.Guest, settings string) (*pve.Server, *testenv.Server) {
	t.Helper()
	t.Parallel()
	guest.VMID = 101
	c := pve.New(t, suite.App(t))
	file := c.YAML() + fmt.Sprintf("    wiki: {vmid: 101, routes: {wiki: {port: %d}}, %s}\n", c.Add(guest), settings)
	return c, suite.NewServer(t, file).Serve("--log-level", "debug")
}

func TestGuestSleepsAndWakes(t *testing.T) {
	t.Parallel()
	for method, orders := range map[string]string{"stop": "start shutdown start shutdown", "pause": "start suspend resume suspend"} {
		t.Run(method, func(t *testing.T) {
			c, s := cluster(t, pve.Guest{}, "idle_timeout: 200ms, stop_method: "+method)
			contains(t, s.Do("check"), "wiki.*", method+" after 200ms", "No faults")
			for range 2 {
				want(t, s.Request(http.MethodPost, "wiki.example.com", "/a", "b"), ok("POST /a b"))
				s.AwaitState("wiki", "napping")
				want(t, c.Running(101), false)
			}
			var got []string
			for _, request := range c.Requests() {
				if order, is := strings.CutPrefix(request, "POST /api2/json/nodes/pve1/lxc/101/status/"); is {
					got = append(got, strings.Fields(order)[0])
				}
			}
			want(t, strings.Join(got, " "), orders)
			want(t, strings.Contains(s.Output(), string(c.API.TokenSecret)), false)
		})
	}
}

func TestGuestIsFollowedThroughOutsideChangesAndReloads(t *testing.T) {
	c, s := cluster(t, pve.Guest{}, "idle_timeout: 1h")
	c.Start(101)
	s.AwaitState("wiki", "ready")
	c.Kill(101)
	s.AwaitState("wiki", "napping")
	want(t, s.Get("wiki"), ok("GET / "))

	reloaded(t, s, func() {
		s.SetSettings(c.YAML() + fmt.Sprintf("    git: {vmid: 102, routes: {git: {port: %d}}}\n", c.Add(pve.Guest{VMID: 102})))
	})
	s.AwaitState("git", "napping")
	want(t, s.Get("git"), ok("GET / "))
	want(t, s.Get("wiki").Status, http.StatusNotFound)
	want(t, c.Running(101), true)
}

func TestMissingPrivilegeIsNamed(t *testing.T) {
	t.Parallel()
	for _, privilege := range []string{"VM.Audit", "VM.PowerMgmt"} {
		t.Run(privilege, func(t *testing.T) {
			c, s := cluster(t, pve.Guest{Denied: privilege}, "idle_timeout: 1h")
			answer := s.Get("wiki")
			want(t, answer.Status >= http.StatusInternalServerError, true)
			want(t, strings.Contains(answer.Body, privilege), false) // that is for the operator
			contains(t, s.Do("status", "wiki"), privilege)

			c.Edit(101, func(g *pve.Guest) { g.Denied = "" })
			contains(t, s.Do("wake", "wiki"), "wiki is ready")
		})
	}
}
