package config

import (
	"testing"
	"time"
)

func TestSleepPolicyIsRead(t *testing.T) {
	want := DefaultSleep()
	want.IdleTimeout, want.StopAfter, want.IdleCPU, want.Group, want.MaxAwake = time.Minute, time.Hour, 0.025, "gpu", 2
	got := readClean(t, "proxy.idle_timeout=1m; proxy.stop_after=1h; proxy.idle_cpu=2.5 %; proxy.awake_group=gpu; proxy.max_awake=2").Sleep
	same(t, got, want)
	same(t, got.Method(), Pause)
	got.StopMethod = Kill
	same(t, got.Method(), Kill)
}

func TestFaultySleepPolicyNamesTheWayOut(t *testing.T) {
	for label, want := range map[string]string{
		"proxy.awake_hours=9-5":          "09:00-18:00",
		"proxy.awake_hours=09:00-09:00":  "09:00-18:00",
		"proxy.awake_hours=09:00-25:00":  "24-hour clock",
		"proxy.awake_hours=24:00-00:00":  "09:00-18:00",
		"proxy.awake_days=Mo":            "Mon-Fri",
		"proxy.awake_days=Mon-Fry":       "Mon-Fri",
		"proxy.time_zone=Europe/Atlanta": "Europe/Berlin",
		"proxy.idle_cpu=0.5":             "100% is one core",
		"proxy.idle_cpu=NaN%":            "100% is one core",
		"proxy.idle_cpu=-1%":             "100% is one core",
		"proxy.max_awake=0":              "max_awake",
		"proxy.stop_after=soon":          "stop_after",
	} {
		_, faults := read(label)
		mentions(t, faults, want)
	}
}
