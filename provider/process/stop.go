package process

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"dormouse/config"
	"dormouse/provider"
	"dormouse/provider/internal/poll"
)

// maxKnownMembers keeps a record within recordSize.
const maxKnownMembers = 16

// pendingStop is a stop that is in progress. The main process is often a shell that exits
// at once, so the stop lasts until the last member of its group has ended.
type pendingStop struct {
	KillAt time.Time `json:"killAt"`
	// KnownMembers maps the PIDs of some members of the group to their birth tokens. While one of
	// them lives, the group's id cannot have been reused by unrelated processes.
	KnownMembers map[int]string `json:"witnesses"`
	// waiters counts the calls that are polling the group. While there is one, the id is known not to have been reused.
	waiters int
}

// stop sends signal, or SIGTERM if that is empty, to the process group, and returns once all of it has
// ended. It kills the group after grace, and reports whether that was needed.
func (p *program) stop(ctx context.Context, signal config.Signal, grace time.Duration) (killed bool, err error) {
	number := syscall.SIGTERM
	if signal != "" {
		if number = unix.SignalNum(string(signal)); number == 0 {
			return false, fmt.Errorf("%s cannot be sent to a process here; choose another stop_signal", signal)
		}
	}
	killAt := time.Now().Add(grace)
	stop, err := p.beginStop(number, killAt)
	if stop == nil {
		return false, err
	}
	return p.finishStop(ctx, stop, killAt)
}

// beginStop writes a pending stop to the run's record, and sends signal and then SIGCONT to the group.
// It returns nil if nothing runs or if it fails. Otherwise the caller must call finishStop.
func (p *program) beginStop(signal syscall.Signal, killAt time.Time) (*pendingStop, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if _, err := p.refreshStateLocked(); err != nil || p.record.PID == 0 {
		return nil, err
	}
	members, err := liveMembers(p.record.PID, maxKnownMembers)
	if err != nil {
		return nil, p.unknownStateErrorLocked(err)
	}
	if p.record.Stop == nil {
		p.record.Stop = &pendingStop{}
	}
	stop := p.record.Stop
	stop.KillAt, stop.KnownMembers = killAt, members
	_ = p.writeRecordLocked(recordSuffix, p.record) // it matters only if dormouse restarts during the stop

	// A paused process has to run again to handle the signal.
	if err := p.signalLocked(signal, syscall.SIGCONT); err != nil {
		return nil, err
	}
	stop.waiters++
	return stop, nil
}

// finishStop waits for the process group to end, and kills it at killAt. It reports whether it killed the group, in which
// case the exit code becomes that of SIGKILL. The caller must have added itself to stop.waiters, and finishStop takes it off.
func (p *program) finishStop(ctx context.Context, stop *pendingStop, killAt time.Time) (killed bool, err error) {
	defer p.provider.notifyWatchCalls()
	defer func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		stop.waiters--
		if killed && p.record.PID == 0 {
			p.exitCode = killedExitCode // the main process may have exited normally long before
		}
	}()
	err = poll.Until(ctx, pollDelay, func() (bool, error) {
		p.mu.Lock()
		defer p.mu.Unlock()
		if _, err := p.refreshStateLocked(); err != nil {
			return false, nil // the next check may succeed
		}
		if p.record.Stop == stop && !time.Now().Before(killAt) {
			killed = p.signalLocked(syscall.SIGKILL) == nil
		}
		return p.record.Stop != stop, nil
	})
	return killed, err
}

// awaitRestOfGroup waits for a process group that is still being stopped although its main process has
// ended, and kills the group when its grace period is over. An earlier provider may have begun that stop.
func (p *program) awaitRestOfGroup(ctx context.Context) error {
	p.mu.Lock()
	state, err := p.refreshStateLocked()
	stop := p.record.Stop
	if err != nil || state != provider.Stopped || stop == nil {
		p.mu.Unlock()
		return err
	}
	stop.waiters++
	killAt := stop.KillAt
	p.mu.Unlock()
	_, err = p.finishStop(ctx, stop, killAt)
	return err
}

// isStoppingLocked reports whether a stop is in progress and members of the group
// are still alive. It is called after the main process has ended.
func (p *program) isStoppingLocked() (bool, error) {
	stop := p.record.Stop
	if stop == nil || errors.Is(syscall.Kill(-p.record.PID, 0), syscall.ESRCH) {
		return false, nil
	}
	if stop.waiters == 0 {
		// Nobody has been polling the group, so only a known member shows that its id has not been reused.
		return stop.hasLiveKnownMember(p.record.PID)
	}
	// Scan twice, since one scan misses a member that forks and exits during it.
	for range 2 {
		members, err := liveMembers(p.record.PID, 1)
		if err != nil || len(members) > 0 {
			return err == nil, err
		}
	}
	return false, nil
}

// hasLiveKnownMember reports whether one of KnownMembers is alive and still in the group. Every inspection
// may call it, so it reads only those processes rather than listing all that the machine has.
func (s *pendingStop) hasLiveKnownMember(group int) (bool, error) {
	for pid, recorded := range s.KnownMembers {
		state, birth, err := kernelState(pid)
		if err != nil {
			return false, err
		}
		pgid, _ := syscall.Getpgid(pid) // this is no group's id if the process has just ended
		if state != provider.Stopped && birth == recorded && pgid == group {
			return true, nil
		}
	}
	return false, nil
}

// liveMembers maps the PIDs of up to limit live members of a group to their birth tokens.
// Zombies do not count, since in a container an orphan may never be reaped.
func liveMembers(group, limit int) (map[int]string, error) {
	pids, err := groupMembers(group)
	if err != nil {
		return nil, err
	}
	births := map[int]string{}
	for _, pid := range pids {
		state, birth, err := kernelState(pid)
		if err != nil {
			return nil, err
		}
		if state != provider.Stopped {
			births[pid] = birth
		}
		if len(births) == limit {
			break
		}
	}
	return births, nil
}
