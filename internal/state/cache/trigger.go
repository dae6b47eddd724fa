package cache

// Trigger is what caused a check.
type Trigger string

// The triggers.
const (
	Startup         Trigger = "startup"
	Periodic        Trigger = "periodic"
	BeforeRestore   Trigger = "before_restore"
	BeforeSnapshot  Trigger = "before_snapshot"
	AfterSnapshot   Trigger = "after_snapshot"
	Manual          Trigger = "manual"
	CapacityChanged Trigger = "capacity_changed"
	DiskFull        Trigger = "disk_full"
	// CatchUp finishes what a claim or a snapshot had no time for.
	CatchUp Trigger = "catch_up"
)
