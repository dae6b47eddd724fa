package config

import (
	"testing"
	"time"
)

func TestNextStretchOfAwakeHours(t *testing.T) {
	const layout = "2006-01-02 15:04"
	for name, c := range map[string]struct{ hours, days, zone, now, want string }{ // now and want are in UTC
		"ahead":                     {"09:00-18:00", "", "UTC", "2026-01-05 08:59", "2026-01-05 09:00 to 2026-01-05 18:00"},
		"just over":                 {"9:00 – 18:00", "", "UTC", "2026-01-05 18:00", "2026-01-06 09:00 to 2026-01-06 18:00"},
		"the earlier of two":        {"14:00-15:00, 09:00-10:00", "", "UTC", "2026-01-05 08:00", "2026-01-05 09:00 to 2026-01-05 10:00"},
		"another date in its zone":  {"09:00-18:00", "Mon", "Pacific/Auckland", "2026-01-04 21:00", "2026-01-04 20:00 to 2026-01-05 05:00"},
		"over the weekend":          {"09:00-18:00", "mon-friday", "UTC", "2026-01-09 19:00", "2026-01-12 09:00 to 2026-01-12 18:00"},
		"a week away":               {"09:00-18:00", "Mon", "UTC", "2026-01-05 19:00", "2026-01-12 09:00 to 2026-01-12 18:00"},
		"Friday's night":            {"22:00-06:00", "Fri", "UTC", "2026-01-10 03:00", "2026-01-09 22:00 to 2026-01-10 06:00"},
		"not Thursday's":            {"22:00-06:00", "Fri", "UTC", "2026-01-09 03:00", "2026-01-09 22:00 to 2026-01-10 06:00"},
		"whole days":                {"", "Sat-Mon", "UTC", "2026-01-04 12:00", "2026-01-04 00:00 to 2026-01-05 00:00"},
		"to midnight":               {"18:00-24:00", "", "UTC", "2026-12-31 12:00", "2026-12-31 18:00 to 2027-01-01 00:00"},
		"a short night":             {"22:00-06:00", "", "Europe/Berlin", "2026-03-28 12:00", "2026-03-28 21:00 to 2026-03-29 04:00"},
		"a long night":              {"22:00-06:00", "", "Europe/Berlin", "2026-10-24 12:00", "2026-10-24 20:00 to 2026-10-25 05:00"},
		"an end that is skipped":    {"01:45-02:30", "", "America/New_York", "2026-03-08 05:00", "2026-03-08 06:45 to 2026-03-08 07:00"},
		"a start that is skipped":   {"02:30-04:00", "", "Europe/Berlin", "2026-03-29 00:00", "2026-03-29 01:00 to 2026-03-29 02:00"},
		"all of it skipped":         {"02:10-02:50", "", "Europe/Berlin", "2026-03-29 00:00", "2026-03-30 00:10 to 2026-03-30 00:50"},
		"a week away, then skipped": {"02:10-02:50", "Sun", "Europe/Berlin", "2026-03-22 12:00", "2026-04-05 00:10 to 2026-04-05 00:50"},
		"a day without a midnight":  {"", "Sat", "America/Santiago", "2026-09-05 12:00", "2026-09-05 04:00 to 2026-09-06 04:00"},
	} {
		t.Run(name, func(t *testing.T) {
			labels := "proxy.time_zone=" + c.zone
			if c.hours != "" {
				labels += ";proxy.awake_hours=" + c.hours
			}
			if c.days != "" {
				labels += ";proxy.awake_days=" + c.days
			}
			hours := readClean(t, labels).Sleep.Hours
			now, err := time.Parse(layout, c.now)
			from, to, ok := hours.Next(now)
			if err != nil || !ok {
				t.Fatal(err, ok)
			}
			same(t, from.UTC().Format(layout)+" to "+to.UTC().Format(layout), c.want)
		})
	}
}

func TestZoneAloneSetsNoHours(t *testing.T) {
	hours := readClean(t, "proxy.time_zone=UTC").Sleep.Hours
	_, _, ok := hours.Next(time.Now())
	same(t, ok, false)
}
