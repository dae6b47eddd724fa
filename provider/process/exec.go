package process

import (
	"context"
	"fmt"
	"time"

	"dormouse/provider"
	"dormouse/provider/internal/shortage"
)

// cannotRunExitCode is the exit code that shells report for a command that they cannot run.
const cannotRunExitCode = 126

// Exec implements [provider.Runtime]. The command runs with the working directory and the environment
// of the process. It is killed if ctx ends. A command that cannot be started gives exit code 126
// rather than an error, unless the machine is short of a resource.
func (p *Provider) Exec(ctx context.Context, id string, command []string) (provider.ExecResult, error) {
	var result provider.ExecResult
	prog, err := p.program(id)
	if err != nil {
		return result, err
	}
	c, err := prog.inspect()
	if err != nil {
		return result, err
	}
	if c.State != provider.Running {
		return result, fmt.Errorf("process %s is not running", id)
	}
	prog.mu.Lock()
	cmd := prog.commandLocked(ctx, command)
	prog.mu.Unlock()
	cmd.Stdout, cmd.Stderr = &result.Stdout, &result.Stderr
	cmd.WaitDelay = time.Second // a child of the command may keep its output open
	err = cmd.Run()
	switch {
	case ctx.Err() != nil:
		return result, ctx.Err()
	case cmd.ProcessState == nil && shortage.Is(err): // this says nothing about the command
		return result, unavailableIfShortage(err)
	case cmd.ProcessState == nil:
		result.ExitCode, result.Stderr = cannotRunExitCode, provider.Output(err.Error())
	default:
		result.ExitCode = exitCode(cmd.ProcessState)
	}
	return result, nil
}
