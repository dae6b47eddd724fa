package config

import (
	"testing"
	"time"
)

func TestSabliersLabelsAreReadAndMakeNoRoute(t *testing.T) {
	s := readClean(t, `sablier.enable=true; sablier.group=team a, b; sablier.anti-affinity=games; sablier.ready-after=15s;
		sablier.ready-on-start=true; sablier.running-hours=22:00-06:00; sablier.running-days=Mon,Tuesday`)
	same(t, s.Sablier, Sablier{Enabled: true, Groups: []string{"team a", "b"}, GivesWayTo: []string{"games"}, ReadyAfter: 15 * time.Second, ReadyOnStart: true})
	same(t, s.Sleep.Hours, Hours{Spans: []Span{{22 * 60, 30 * 60}}, Days: []time.Weekday{time.Monday, time.Tuesday}})
	same(t, s.Sablier.Condition(), Started)
	same(t, len(s.Routes), 0)
}

func TestOnlyWhatOptsInIsInAGroup(t *testing.T) {
	for labels, want := range map[string]bool{
		"sablier.enable=true":                          true,
		"sablier.enable=true; sablier.group=":          true,
		"sablier.enable=true; sablier.group=a,default": true,
		"sablier.enable=true; sablier.group=a":         false,
		"sablier.enable=false; proxy.aliases=a":        false,
		"sablier.group=default; proxy.aliases=a":       false,
	} {
		if s := readClean(t, labels); s.Sablier.InGroup("default") != want {
			t.Errorf("%s: want %t", labels, want)
		}
	}
}

func TestFaultInSabliersLabelsIsNamedAndCostsNoRoute(t *testing.T) {
	for label, want := range map[string]string{
		"sablier.idle.cpu=0.1":      `does not offer "sablier.idle.*"`,
		"sablier.gruop=a":           `"group"`,
		"sablier.enable=perhaps":    "label sablier.enable",
		"sablier.running-hours=9-5": "09:00-18:00",
	} {
		s, faults := read("proxy.aliases=a;" + label)
		mentions(t, faults, want)
		same(t, len(s.Routes), 1)
	}
}
