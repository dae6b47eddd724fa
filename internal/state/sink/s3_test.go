package sink_test

import (
	"testing"

	"dormouse/internal/testenv/s3server"
)

func startS3(t *testing.T) *s3server.Server {
	t.Helper()
	s3server.Isolate(t)
	return s3server.Start(t)
}
