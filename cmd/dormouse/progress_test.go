package main

import (
	"testing"

	"dormouse/internal/api"
)

func TestBarNeverWraps(t *testing.T) {
	const total = 1023 << 20
	for _, test := range []struct {
		done, total int64
		columns     int
		want        string
	}{
		{total / 2, total, 80, "download  [============            ]  50%  512 MiB of 1023 MiB"},
		{total - 1, total, 50, "download  [========= ]  99%  1023 MiB of 1023 MiB"},
		{total, total, 40, "download  100%  1023 MiB of 1023 MiB"},
		{total, total, 15, "download  100%"},
		{2048, 1024, 80, "download  [========================] 100%  2.0 KiB of 1.0 KiB"},
		{2048, 0, 80, "download  2.0 KiB"},
	} {
		if got := progressLine(api.Transfer{Direction: "download", DoneBytes: test.done, TotalBytes: test.total}, test.columns); got != test.want {
			t.Errorf("in %d columns: got %q; want %q", test.columns, got, test.want)
		}
	}
}
