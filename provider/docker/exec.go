package docker

import (
	"context"
	"time"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/pkg/stdcopy"

	"dormouse/provider"
	"dormouse/provider/internal/dockerapi"
)

// Exec implements [provider.Runtime]. Docker cannot end a command that it has
// begun, so when ctx ends the command is left to finish alone.
func (p *Provider) Exec(ctx context.Context, id string, command []string) (provider.ExecResult, error) {
	var result provider.ExecResult
	exec, err := p.api.ContainerExecCreate(ctx, id, container.ExecOptions{Cmd: command, AttachStdout: true, AttachStderr: true})
	if err != nil {
		return result, dockerapi.Classify(err)
	}
	stream, err := p.api.ContainerExecAttach(ctx, exec.ID, container.ExecAttachOptions{})
	if err != nil {
		return result, dockerapi.Classify(err)
	}
	defer stream.Close()
	defer context.AfterFunc(ctx, stream.Close)()
	if _, err := stdcopy.StdCopy(&result.Stdout, &result.Stderr, stream.Reader); ctx.Err() != nil {
		return result, ctx.Err()
	} else if err != nil {
		return result, dockerapi.Classify(err)
	}

	// The output can end before the engine has recorded the exit.
	for pause := time.Millisecond; ; pause = min(2*pause, 250*time.Millisecond) {
		status, err := p.api.ContainerExecInspect(ctx, exec.ID)
		if err != nil || !status.Running {
			result.ExitCode = status.ExitCode
			return result, dockerapi.Classify(err)
		}
		time.Sleep(pause)
	}
}
