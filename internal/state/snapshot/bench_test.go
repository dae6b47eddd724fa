package snapshot

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"dormouse/internal/state/sink"
)

func eachTree(b *testing.B, run func(b *testing.B, n *tenant)) {
	b.Helper()
	fill := func(name string, files, size int, content func(uint8, int) []byte) {
		b.Run(name, func(b *testing.B) {
			n := newTenant(b)
			n.repo.Sink = sink.Dir(scratch(b))
			for i := range files {
				n.write(fmt.Sprintf("%d/%d", i/100, i), fmt.Append(content(uint8(i), size), i))
			}
			b.SetBytes(int64(files * size))
			b.ReportAllocs()
			run(b, n)
		})
	}
	fill("one small file", 1, 4<<10, prose)
	fill("10000 small files", 10_000, 4<<10, prose)
	fill("256 MiB of noise", 1, 256<<20, noise)
	fill("256 MiB of text", 1, 256<<20, prose)
}

func BenchmarkFirstUpload(b *testing.B) {
	eachTree(b, func(b *testing.B, n *tenant) { //nolint:thelper // it is the benchmark
		for b.Loop() {
			n.head, n.index = Head{}, nil
			n.snapshot()
			b.StopTimer()
			check(b, n.repo.Destroy(b.Context()))
			b.StartTimer()
		}
	})
}

func BenchmarkRestore(b *testing.B) {
	eachTree(b, func(b *testing.B, n *tenant) { //nolint:thelper // it is the benchmark
		n.snapshot()
		for b.Loop() {
			dir := n.restore("")
			b.StopTimer()
			check(b, os.RemoveAll(filepath.Dir(dir)))
			b.StartTimer()
		}
	})
}

func BenchmarkUnchanged(b *testing.B) {
	eachTree(b, func(b *testing.B, n *tenant) { //nolint:thelper // it is the benchmark
		n.snapshot()
		n.waitForNextTick()
		b.SetBytes(0)
		for b.Loop() {
			n.changes()
		}
	})
}

// BenchmarkFreeze leaves out the engine's time to pause and resume.
func BenchmarkFreeze(b *testing.B) {
	eachTree(b, func(b *testing.B, n *tenant) { //nolint:thelper // it is the benchmark
		n.snapshot()
		b.SetBytes(0)
		var frozen time.Duration
		change := noise(99, 10<<20)
		for b.Loop() {
			n.keepBusy()
			n.src.Freeze = func(_ context.Context, whileFrozen func() error) error {
				change[0]++
				n.write("database", change)
				start := time.Now()
				defer func() { frozen += time.Since(start) }()
				return whileFrozen()
			}
			n.snapshot()
		}
		b.ReportMetric(frozen.Seconds()*1000/float64(b.N), "frozen-ms")
	})
}
