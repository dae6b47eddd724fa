package sablier

import (
	"testing"
	"time"

	"dormouse/internal/testenv/fake"
)

func TestServicesGiveWayAndComeBackForTheRestOfTheirSession(t *testing.T) {
	scenario(t, func(r *rig) {
		r.add("game", "group=games")
		r.add("a", "anti-affinity=games")
		r.add("b", "anti-affinity=games")
		r.add("unused", "anti-affinity=games")
		r.respondsWith("blocking?names=a&names=b&session_duration=1h", 200, ready, startTime)
		r.respondsWith("blocking?group=games&session_duration=10m", 200, ready, stopTime+startTime)
		r.after(time.Minute, "game")
		r.contains(r.respondsWith("poke?names=a", 200, notReady, 0), `"status":"not-ready"}}]`)
		r.after(10*time.Minute, "a b")
		r.after(48*time.Minute, "a b")
		r.after(2*time.Minute, "")
		if starts := r.engine.Count("a", fake.Start) + r.engine.Count("b", fake.Start); starts != 4 {
			r.Errorf("%d starts; want two of each", starts)
		}
	})
}

func TestBlockingCallWaitsForTheGroupToSleep(t *testing.T) {
	scenario(t, func(r *rig) {
		r.add("game", "group=games", "anti-affinity=default")
		r.add("a", "anti-affinity=games")
		r.respondsWith("blocking?group=games&session_duration=30s", 200, ready, startTime)
		r.respondsWith("blocking?names=a&timeout=10s", 504, notReady, 10*time.Second)
		r.respondsWith("blocking?names=a", 200, ready, 20*time.Second+stopTime+startTime)
		r.after(time.Minute, "a")
	})
}

func TestServiceGivesWayToAnyWakeButCutsNoClientOff(t *testing.T) {
	scenario(t, func(r *rig) {
		game := r.add("game", "group=games")
		r.add("idle", "anti-affinity=games")
		busy := r.add("busy", "anti-affinity=games")
		r.respondsWith("blocking?group=default", 200, ready, startTime)
		if _, err := busy.Hold(r.Context()); err != nil {
			r.Fatal(err)
		}
		if err := game.Wake(r.Context()); err != nil {
			r.Fatal(err)
		}
		r.after(0, "game busy")
	})
}
