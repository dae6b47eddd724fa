package docker

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/pkg/stdcopy"

	"dormouse/internal/syncx"
	"dormouse/provider"
	"dormouse/provider/internal/dockerapi"
)

// Exec implements [provider.Runtime]. Docker cannot end a command that it has
// started, so if ctx ends first the command keeps running.
func (p *Provider) Exec(ctx context.Context, id string, command []string) (provider.ExecResult, error) {
	var result provider.ExecResult
	exec, err := p.api().ContainerExecCreate(ctx, id, container.ExecOptions{Cmd: command, AttachStdout: true, AttachStderr: true})
	if err != nil {
		return result, dockerapi.Classify(err)
	}
	// The client's own attach call does not end with ctx, and drops the status code of an error.
	output, err := p.engine.Open(ctx, dockerapi.Call{Route: "POST /exec/{id}/start", ID: exec.ID, Body: container.ExecStartOptions{}})
	if err != nil {
		return result, err
	}
	defer output.Close()
	if _, err := stdcopy.StdCopy(&result.Stdout, &result.Stderr, output); ctx.Err() != nil {
		return result, ctx.Err()
	} else if err != nil {
		return result, dockerapi.Classify(err)
	}

	// The output can end before the engine has recorded the exit.
	for retry := 0; ; retry++ {
		var status struct {
			Running  bool
			ExitCode *int // the client would read a null as success
		}
		switch err := p.engine.Do(ctx, dockerapi.Call{Route: "GET /exec/{id}/json", ID: exec.ID}, &status); {
		case err != nil:
			return result, err
		case status.Running:
			time.Sleep(syncx.Backoff(time.Millisecond, 250*time.Millisecond, retry))
		case status.ExitCode == nil: // the container was paused or stopped just then, and the output says so
			return provider.ExecResult{}, fmt.Errorf("the engine did not begin the command: %.300q", result.Stdout)
		default:
			result.ExitCode = *status.ExitCode
			return result, nil
		}
	}
}

// Log implements [provider.Factory]. The containers that Create makes have no
// terminal, so the engine multiplexes their stdout and stderr.
func (p *Provider) Log(ctx context.Context, name string) (log provider.Output, _ error) {
	stream, err := p.api().ContainerLogs(ctx, name, container.LogsOptions{ShowStdout: true, ShowStderr: true, Tail: strconv.Itoa(provider.LogLines)})
	if err != nil {
		return nil, dockerapi.Classify(err)
	}
	defer stream.Close()
	_, err = stdcopy.StdCopy(&log, &log, stream)
	return log, dockerapi.Classify(err)
}
