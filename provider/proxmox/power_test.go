package proxmox_test

import (
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv/pve"
	"dormouse/provider"
)

func TestFailedTaskIsQuoted(t *testing.T) {
	r := newRig(t, pve.Guest{Exits: map[string]string{"start": "startup for container '101' failed"}})
	fails(t, r.p.Start(t.Context(), "wiki"), nil, "startup for container '101' failed", "node pve1")
	r.is("wiki", provider.Stopped)
}

func TestWarningsAreNoFailure(t *testing.T) {
	newRig(t, pve.Guest{Exits: map[string]string{"start": "WARNINGS: 2"}}).start()
}

func TestLockedGuestIsLeftAlone(t *testing.T) {
	r := newRig(t, pve.Guest{})
	r.start()
	r.cluster.Edit(wiki, func(g *pve.Guest) { g.Lock = "backup" })
	fails(t, r.p.Stop(t.Context(), "wiki", "", time.Minute), nil, "locked (backup)", "pct unlock")
	fails(t, r.p.Pause(t.Context(), "wiki"), nil, "locked (backup)")
	r.is("wiki", provider.Running)
	r.cluster.Kill(wiki)
	r.is("wiki", provider.Stopped) // and not paused
}

func TestStopShutsDownUnlessItIsToKill(t *testing.T) {
	r := newRig(t, pve.Guest{})
	for _, test := range []struct {
		signal config.Signal
		grace  time.Duration
		want   string
	}{
		{"", 1500 * time.Millisecond, "/shutdown forceStop=1&timeout=2"},
		{"SIGINT", time.Minute, "/shutdown forceStop=1&timeout=60"},
		{"SIGKILL", time.Minute, "/status/stop"},
		{"", 0, "/status/stop"},
	} {
		r.start()
		before := r.countRequests(test.want)
		r.must(r.p.Stop(t.Context(), "wiki", test.signal, test.grace))
		if r.cluster.Running(wiki) || r.countRequests(test.want) != before+1 {
			t.Errorf("%+v: asked %q", test, r.cluster.Requests())
		}
	}
}

func TestHighAvailabilityIsWaitedFor(t *testing.T) {
	r := newRig(t, pve.Guest{HA: true})
	r.must(r.p.Start(t.Context(), "wiki"))
	if !r.cluster.Running(wiki) {
		t.Error("Start returned before the guest ran")
	}
	r.must(r.p.Stop(t.Context(), "wiki", "", time.Minute))
	if r.cluster.Running(wiki) {
		t.Error("Stop returned before the guest stopped")
	}
}

func TestMigratedGuestIsFollowed(t *testing.T) {
	r := newRig(t, pve.Guest{})
	r.is("wiki", provider.Stopped)
	r.cluster.Edit(wiki, func(g *pve.Guest) { g.Node = "pve2" })
	r.start()

	r.cluster.Set(pve.Cluster{Down: []string{"pve2"}})
	r.cluster.Edit(wiki, func(g *pve.Guest) { g.Node = "pve3" })
	r.must(r.p.Stop(t.Context(), "wiki", "", time.Minute))
	if r.cluster.Running(wiki) {
		t.Error("it still runs")
	}
}

func TestNodeKeepsOnlyOneSuspendedGuest(t *testing.T) {
	r := newRig(t, pve.Guest{})
	r.cluster.Add(pve.Guest{VMID: 102})
	r.cluster.Add(pve.Guest{VMID: 103, Node: "pve2"})
	r.p.Declare([]config.Guest{declare("wiki", wiki), declare("near", 102), declare("far", 103)})
	nap := func(id string) error {
		r.must(r.p.Start(t.Context(), id))
		return r.p.Pause(t.Context(), id)
	}
	r.must(nap("wiki"))
	r.must(nap("far"))
	fails(t, nap("near"), nil, "shut down instead", "guest 101")
	r.is("near", provider.Stopped)
	fails(t, r.p.Start(t.Context(), "wiki"), nil, "suspended")

	r.must(r.p.Resume(t.Context(), "wiki"))
	r.must(nap("near"))
	r.is("near", provider.Paused)
}

func TestGuestThatCannotBeSuspendedIsShutDown(t *testing.T) {
	r := newRig(t, pve.Guest{Exits: map[string]string{"suspend": "command 'lxc-checkpoint' failed: exit code 1"}})
	r.start()
	fails(t, r.p.Pause(t.Context(), "wiki"), nil, "shut down instead", "lxc-checkpoint")
	r.is("wiki", provider.Stopped)
}

func TestCheckpointInDoubtIsNeverRestored(t *testing.T) {
	for name, spoil := range map[string]func(*rig){
		"its restore failed": func(r *rig) {
			r.cluster.Edit(wiki, func(g *pve.Guest) { g.Exits = map[string]string{"resume": "no memory"} })
			fails(r.T, r.p.Resume(r.Context(), "wiki"), nil, "no memory")
		},
		"it ran since": func(r *rig) {
			r.cluster.Start(wiki)
			r.is("wiki", provider.Running)
			r.cluster.Kill(wiki)
		},
		"it migrated":    func(r *rig) { r.cluster.Edit(wiki, func(g *pve.Guest) { g.Node = "pve2" }) },
		"it was stopped": func(r *rig) { r.must(r.p.Stop(r.Context(), "wiki", "", time.Minute)) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, pve.Guest{})
			first := r.start()
			r.must(r.p.Pause(t.Context(), "wiki"))
			spoil(r)
			fails(t, r.p.Resume(t.Context(), "wiki"), nil, "not suspended")
			r.is("wiki", provider.Stopped)
			if r.start().Started.Equal(first.Started) {
				t.Error("it looks like the same run")
			}
		})
	}
}
