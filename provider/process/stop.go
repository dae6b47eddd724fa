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
)

// maxWitnesses keeps a record within its size.
const maxWitnesses = 16

// pendingStop is a stop that has begun. The main process is often a shell that
// ends at once, so the stop lasts until the last of its group has ended.
type pendingStop struct {
	KillAt time.Time `json:"killAt"`
	// Witnesses are members of the group, each with its birth. While one of them
	// lives, the group's id has not passed to strangers.
	Witnesses map[int]string `json:"witnesses"`
	// waiters counts the calls that watch the group, and so know that without a witness.
	waiters int
}

// stop signals the group, and returns once all of it has ended. It reports whether that took a kill.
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

// beginStop returns nil if there is nothing to stop. Otherwise finishStop must follow.
func (p *program) beginStop(signal syscall.Signal, killAt time.Time) (*pendingStop, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if _, err := p.stateLocked(); err != nil || p.record.PID == 0 {
		return nil, err
	}
	witnesses, err := liveMembers(p.record.PID, maxWitnesses)
	if err != nil {
		return nil, p.unknownStateLocked(err)
	}
	if p.record.Stop == nil {
		p.record.Stop = &pendingStop{}
	}
	stop := p.record.Stop
	stop.KillAt, stop.Witnesses = killAt, witnesses
	_ = p.writeRecordLocked(recordSuffix, p.record) // it matters only if we are restarted during the stop

	// A paused process has to run again to take the signal.
	if err := p.signalLocked(signal, syscall.SIGCONT); err != nil {
		return nil, err
	}
	stop.waiters++
	return stop, nil
}

// finishStop waits for the group to end, and kills it at killAt.
func (p *program) finishStop(ctx context.Context, stop *pendingStop, killAt time.Time) (killed bool, err error) {
	defer p.owner.announce()
	defer func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		stop.waiters--
		if killed && p.record.PID == 0 {
			p.exitCode = killedExitCode // the main process may have ended in good order long before
		}
	}()
	hasEnded := func(kill bool) bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		if _, err := p.stateLocked(); err != nil {
			return false // the next look may tell
		}
		if p.record.Stop == stop && kill {
			killed = p.signalLocked(syscall.SIGKILL) == nil
		}
		return p.record.Stop != stop
	}
	err = poll(ctx, func() (bool, error) { return hasEnded(!time.Now().Before(killAt)), nil })
	return killed, err
}

// awaitRestOfGroup waits for a group that is still stopping although its main
// process has ended. An earlier provider may have begun that stop.
func (p *program) awaitRestOfGroup(ctx context.Context) error {
	p.mu.Lock()
	state, err := p.stateLocked()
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

// isStoppingLocked reports whether members of the group are still using their time, after the main process has ended.
func (p *program) isStoppingLocked() (bool, error) {
	stop := p.record.Stop
	if stop == nil || errors.Is(syscall.Kill(-p.record.PID, 0), syscall.ESRCH) {
		return false, nil
	}
	if stop.waiters == 0 {
		return stop.hasLiveWitness(p.record.PID)
	}
	// Twice, since one look misses a member that forks and exits during it.
	for range 2 {
		members, err := liveMembers(p.record.PID, 1)
		if err != nil || len(members) > 0 {
			return err == nil, err
		}
	}
	return false, nil
}

func (s *pendingStop) hasLiveWitness(group int) (bool, error) {
	for pid, recorded := range s.Witnesses {
		state, birth, err := kernelState(pid)
		if err != nil {
			return false, err
		}
		its, _ := syscall.Getpgid(pid) // no group's id if it has just ended
		if state != provider.Stopped && birth == recorded && its == group {
			return true, nil
		}
	}
	return false, nil
}

// liveMembers returns up to limit members of a group, each with its birth.
// Zombies do not count: nobody may ever reap an orphan in a container.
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
