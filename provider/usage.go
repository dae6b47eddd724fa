package provider

import (
	"context"
	"time"
)

// Meter is a [Runtime] that can tell what a container consumes.
type Meter interface {
	// Usage returns the CPU time and the memory of a container that is running or paused.
	Usage(ctx context.Context, id string) (Usage, error)
}

// Usage is what a container consumes.
type Usage struct {
	// CPU is the CPU time that the container has used. Only the difference between two readings of one run means anything.
	CPU time.Duration
	// Memory is in bytes, without file cache that the kernel could drop.
	Memory int64
}
