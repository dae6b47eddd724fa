package docker

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/docker/docker/api/types/image"

	"dormouse/provider/internal/dockerapi"
)

// ensureImage inspects an image, and pulls it first if the engine lacks it.
func (p *Provider) ensureImage(ctx context.Context, name string) (image.InspectResponse, error) {
	img, err := p.api().ImageInspect(ctx, name)
	if isNotFound(err) {
		if err := p.pull(ctx, name); err != nil {
			return img, fmt.Errorf(`pull the image %s: %w; check its name, or fetch it with "docker pull"`, name, err)
		}
		img, err = p.api().ImageInspect(ctx, name)
	}
	return img, dockerapi.Classify(err)
}

// pull downloads an image, and returns once the engine has finished or failed.
func (p *Provider) pull(ctx context.Context, name string) error {
	progress, err := p.api().ImagePull(ctx, name, image.PullOptions{})
	if err != nil {
		return err
	}
	defer progress.Close()
	// A pull that fails half way has already responded with 200, so the error is in the progress messages.
	for messages := json.NewDecoder(progress); ; {
		var message struct {
			ErrorDetail struct{ Message string }
			Error       string // deprecated since API 1.48
		}
		if err := messages.Decode(&message); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		} else if failure := cmp.Or(message.ErrorDetail.Message, message.Error); failure != "" {
			return errors.New(failure)
		}
	}
}
