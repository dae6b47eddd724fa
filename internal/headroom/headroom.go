// Package headroom lets a busy server collect its garbage less often, and keeps an idle one small.
//
// Go collects each time the heap has doubled. A proxy's live heap is a few megabytes, so
// under load that is dozens of times a second, and a fixed higher setting would let an
// idle server's garbage pile up too.
package headroom

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	// busyRoom is how much garbage a busy server may hold. A larger heap has more by Go's own rule.
	busyRoom = 24 << 20
	// A server is busy once it has collected busyCycles times in a row, each within busyGap of the last.
	busyCycles, busyGap = 8, 250 * time.Millisecond
	// calmGap without a collection ends that.
	calmGap = 5 * time.Second

	usualPercent = 100
	// smallestHeap is what Go takes a smaller one for.
	smallestHeap = 4 << 20
)

// Maintain tunes the process's collector until ctx ends, unless the operator has set GOGC.
// While nothing is collected it does nothing, and has no timer.
func Maintain(ctx context.Context) {
	if os.Getenv("GOGC") == "" {
		keep(ctx, runtimeCollector{})
	}
}

type collector interface {
	// afterCycle calls report once, when a collection has finished.
	afterCycle(report func())
	liveBytes() uint64
	setPercent(int)
	// giveBack collects, and returns what is free to the system.
	giveBack()
}

func keep(ctx context.Context, gc collector) {
	percent := usualPercent
	setPercent := func(wanted int) {
		if wanted != percent { // since it stops the world
			percent = wanted
			gc.setPercent(wanted)
		}
	}
	defer setPercent(usualPercent)
	cycled := make(chan struct{}, 1)
	watch := func() { gc.afterCycle(func() { cycled <- struct{}{} }) }
	watch()

	var calm <-chan time.Time // set while busy
	var last time.Time
	for streak := 0; ; {
		select {
		case <-cycled:
			watch()
			if streak++; time.Since(last) > busyGap {
				streak = 1
			}
			if last = time.Now(); streak >= busyCycles || calm != nil {
				setPercent(busyPercent(gc.liveBytes()))
				calm = time.After(calmGap)
			}
		case <-calm:
			calm = nil
			setPercent(usualPercent)
			gc.giveBack()
		case <-ctx.Done():
			return
		}
	}
}

// busyPercent goes in whole steps, so that it seldom changes.
func busyPercent(live uint64) int {
	return usualPercent * max(1, int(busyRoom/max(live, smallestHeap))) //nolint:gosec // 6 at most
}

type runtimeCollector struct{}

func (runtimeCollector) afterCycle(report func()) {
	runtime.AddCleanup(new(*byte), func(report func()) { report() }, report) // an object without pointers might share a block
}

func (runtimeCollector) liveBytes() uint64 {
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

func (runtimeCollector) setPercent(percent int) { debug.SetGCPercent(percent) }

func (runtimeCollector) giveBack() { debug.FreeOSMemory() }
