package bench

import (
	"crypto/rand"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pools"
	"dormouse/internal/testenv/s3server"
)

const mb = 1e6

// shape is a tenant's state: files of noise, so that compression gains nothing.
type shape struct {
	name        string
	dirs, files int
	size        int64
}

func smallFiles() shape { return shape{"small", 100, 10_000, 4 << 10} }
func largeFile() shape  { return shape{"large", 0, 1, 1 << 30} }

func (s shape) path(dir string, file int) string {
	if s.dirs > 0 {
		dir = filepath.Join(dir, fmt.Sprint("d", file%s.dirs))
	}
	return filepath.Join(dir, fmt.Sprint("f", file))
}

func (s shape) write(b *testing.B, dir string) {
	b.Helper()
	for i := range s.files {
		testenv.Check(b, os.MkdirAll(filepath.Dir(s.path(dir, i)), 0o755))
		overwrite(b, s.path(dir, i), 0, s.size)
	}
	flush(b, dir)
}

// check makes sure that a turn has done its work.
func (s shape) check(b *testing.B, dir string) {
	b.Helper()
	whole := 0
	testenv.Check(b, filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().IsRegular() && info.Size() == s.size {
			whole++
		}
		return err
	}))
	if whole != s.files {
		b.Fatalf("%s has %d whole files; want %d", dir, whole, s.files)
	}
}

func overwrite(b *testing.B, path string, offset, size int64) {
	b.Helper()
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o644)
	testenv.Check(b, err)
	_, err = io.CopyN(io.NewOffsetWriter(file, offset), rand.Reader, size)
	testenv.Check(b, err)
	testenv.Check(b, file.Close())
}

// flush keeps one turn's writes from being charged to the next.
func flush(b *testing.B, dir string) {
	b.Helper()
	testenv.Run(b, "sync", "--file-system", dir)
}

func syncTo(s3 *s3server.Server) string {
	return "\nsync: {policy: {interval: 0}, sink: " + pools.S3(s3.Settings()) + "}"
}

// onS3 starts a new installation. Its tenants are processes, so that no engine's time is counted.
func onS3(b *testing.B, s3 *s3server.Server) *pools.Server {
	b.Helper()
	s := pools.With(b, suite.NewServer(b, ""), fmt.Sprintf("provider: process\ncommand: [%q]", suite.App(b))+syncTo(s3))
	s.Serve()
	s.AwaitWarm(1)
	return s
}

// peakMB is the most memory that the server has had resident.
func peakMB(b *testing.B, s *pools.Server) float64 {
	b.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.PID()))
	if err != nil {
		testenv.Missing(b, "Linux, to tell a process's peak memory")
	}
	var kib float64
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscan(peak, &kib)
	testenv.Check(b, err)
	return kib * 1024 / mb
}

// rclone returns a function that runs it with its defaults, and with "s3:" as the server.
func rclone(b *testing.B, s3 *s3server.Server) func(args ...string) {
	b.Helper()
	program, sink := testenv.Program(b, "rclone"), s3.Settings()
	return func(args ...string) {
		cmd := exec.Command(program, args...)
		cmd.Env = append(testenv.Environ(), "RCLONE_CONFIG="+os.DevNull,
			"RCLONE_CONFIG_S3_TYPE=s3", "RCLONE_CONFIG_S3_PROVIDER=Other", "RCLONE_CONFIG_S3_ENDPOINT="+sink.Endpoint,
			"RCLONE_CONFIG_S3_ACCESS_KEY_ID="+string(sink.AccessKeyID), "RCLONE_CONFIG_S3_SECRET_ACCESS_KEY="+string(sink.SecretAccessKey))
		if out, err := cmd.CombinedOutput(); err != nil {
			b.Fatalf("%s: %v: %s", cmd, err, out)
		}
	}
}
