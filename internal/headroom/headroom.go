// Package headroom makes a busy server collect garbage less often, and keeps an idle server small.
//
// Go collects each time the heap has doubled. A proxy's live heap is a few megabytes, so under load that is
// dozens of times a second. A fixed higher setting would let an idle server's garbage pile up too.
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
	// busyHeadroom is how much garbage a busy server may accumulate. A larger heap gets more by Go's own rule.
	busyHeadroom = 24 << 20
	// A server is busy once it has collected busyCycles times in a row, each within busyGap of the last.
	busyCycles, busyGap = 8, 250 * time.Millisecond
	// A server stops being busy after idleGap without a collection.
	idleGap = 5 * time.Second

	usualPercent = 100
	// smallestHeap is the minimum heap size that Go's collector assumes.
	smallestHeap = 4 << 20
)

// Maintain tunes the process's garbage collector until ctx ends, unless the operator has
// set GOGC. While nothing is collected it does nothing, and has no timer.
func Maintain(ctx context.Context) {
	if os.Getenv("GOGC") == "" {
		tune(ctx, runtimeCollector{})
	}
}

// collector is the part of Go's garbage collector that tune uses. Tests replace it.
type collector interface {
	// afterCycle calls report once, when a collection has finished.
	afterCycle(report func())
	liveBytes() uint64
	setPercent(int)
	// freeOSMemory collects garbage, and returns the free memory to the system.
	freeOSMemory()
}

// tune raises the collector's percentage while collections are frequent, until ctx
// ends. When they cease, it restores the usual percentage and frees memory.
func tune(ctx context.Context, gc collector) {
	percent := usualPercent
	setPercent := func(wanted int) {
		if wanted != percent { // setting it stops the world
			percent = wanted
			gc.setPercent(wanted)
		}
	}
	defer setPercent(usualPercent)
	cycled := make(chan struct{}, 1)
	watch := func() { gc.afterCycle(func() { cycled <- struct{}{} }) }
	watch()

	var idle <-chan time.Time // set while the server is busy
	var last time.Time
	for streak := 0; ; {
		select {
		case <-cycled:
			watch()
			streak++
			if time.Since(last) > busyGap {
				streak = 1
			}
			last = time.Now()
			if streak >= busyCycles || idle != nil {
				setPercent(busyPercent(gc.liveBytes()))
				idle = time.After(idleGap)
			}
		case <-idle:
			idle = nil
			setPercent(usualPercent)
			gc.freeOSMemory()
		case <-ctx.Done():
			return
		}
	}
}

// busyPercent returns the GC percentage that gives a heap of live bytes about
// busyHeadroom to grow. It is a multiple of 100, so that it seldom changes.
func busyPercent(live uint64) int {
	return usualPercent * max(1, int(busyHeadroom/max(live, smallestHeap))) //nolint:gosec // 6 at most
}

// runtimeCollector is the collector of the Go runtime.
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

func (runtimeCollector) freeOSMemory() { debug.FreeOSMemory() }
