package docker

import (
	"context"
	"strconv"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/pkg/stdcopy"

	"dormouse/provider"
	"dormouse/provider/internal/dockerapi"
)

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
