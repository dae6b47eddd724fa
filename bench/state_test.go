package bench

import (
	"fmt"
	"math/rand/v2"
	"os"
	"syscall"
	"testing"
	"time"

	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pools"
	"dormouse/internal/testenv/s3server"
)

// BenchmarkStateUpload times a tenant's first snapshot against rclone's first sync of the same files.
func BenchmarkStateUpload(b *testing.B) {
	for _, state := range []shape{smallFiles(), largeFile()} {
		b.Run(state.name, func(b *testing.B) {
			s3, source := s3server.Start(b), b.TempDir()
			s, run, remote := onS3(b, s3), rclone(b, s3), "s3:"+s3.Bucket+"/rclone"
			state.write(b, source)
			uploading := func(work, undo func()) time.Duration {
				before := s3.Uploaded()
				took := timedRun(work, undo)()
				if sent := s3.Uploaded() - before; sent < int64(state.files)*state.size {
					b.Fatalf("only %d bytes were uploaded", sent)
				}
				return took
			}

			compareTo(b, "rclone", func() time.Duration {
				testenv.Run(b, "cp", "-a", source+"/.", s.Claim("acme"))
				flush(b, source)
				return uploading(func() { s.Sync("acme") }, func() { s.Do("tenant", "delete", "acme") })
			}, func() time.Duration {
				return uploading(func() { run("sync", source, remote) }, func() { run("delete", "--use-server-modtime", remote) })
			})
			b.ReportMetric(peakMB(b, s), "peak-MB")
		})
	}
}

// BenchmarkStateRestore times a claim on a new installation against rclone's sync into a new directory.
func BenchmarkStateRestore(b *testing.B) {
	for _, state := range []shape{smallFiles(), largeFile()} {
		b.Run(state.name, func(b *testing.B) {
			s3, target := s3server.Start(b), b.TempDir()
			first, run, remote := onS3(b, s3), rclone(b, s3), "s3:"+s3.Bucket+"/rclone"
			source := first.Claim("acme")
			state.write(b, source)
			run("sync", source, remote)
			first.Release("acme")

			var peak float64
			compareTo(b, "rclone", func() time.Duration {
				s := onS3(b, s3)
				var restored string
				return timedRun(func() { restored = s.Claim("acme") }, func() {
					state.check(b, restored)
					peak = max(peak, peakMB(b, s))
					_ = s.Stop(syscall.SIGKILL) // it has nothing to save
					testenv.Check(b, os.RemoveAll(restored))
					flush(b, target)
				})()
			}, timedRun(func() { run("sync", remote, target+"/copy") }, func() {
				state.check(b, target)
				testenv.Check(b, os.RemoveAll(target+"/copy"))
				flush(b, target)
			}))
			b.ReportMetric(peak, "peak-MB")
		})
	}
}

// BenchmarkStateChange rewrites 1% of a large file, and reports the median share of it that the sink is then sent.
func BenchmarkStateChange(b *testing.B) {
	for _, places := range []int64{1, 100, 2600} { // the last are about a database page each
		b.Run(fmt.Sprint("places=", places), func(b *testing.B) {
			s3, state, where := s3server.Start(b), largeFile(), rand.New(rand.NewPCG(1, 0))
			s := onS3(b, s3)
			dir, length := s.Claim("acme"), state.size/100/places
			state.write(b, dir)
			s.Sync("acme")

			var shares, times []float64
			for b.Loop() {
				for range places {
					overwrite(b, state.path(dir, 0), where.Int64N(state.size-length), length)
				}
				before := s3.Uploaded()
				times = append(times, timedRun(func() { s.Sync("acme") }, func() {})().Seconds()*1000)
				shares = append(shares, 100*float64(s3.Uploaded()-before)/float64(state.size))
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(quantile(times, .5), "dormouse-ms")
			b.ReportMetric(quantile(shares, .5), "%uploaded")
			b.ReportMetric(peakMB(b, s), "peak-MB")
		})
	}
}

// BenchmarkStateFreeze times the freeze of a container that rewrites 10 MB without
// a break, against the bare calls that pause and resume its twin.
func BenchmarkStateFreeze(b *testing.B) {
	docker, image, post := testenv.NeedDocker(b), suite.Image(b, suite.AppImage(b)), bareEngine(b)
	s := pools.With(b, suite.NewServer(b, ""), "image: "+image+"\ncommand: [-churn, '10000000']\npool: {min_size: 0}"+syncTo(s3server.Start(b)))
	s.Serve()
	s.Claim("acme")
	twin := "/containers/" + docker.Create(b, "twin", image) + "/"
	post(twin + "start")

	compare(b, func() time.Duration {
		time.Sleep(restBetweenRuns)
		frozen := s.Sync("acme").FrozenSeconds
		if frozen == 0 {
			b.Fatal("the snapshot needed no freeze")
		}
		return time.Duration(frozen * float64(time.Second))
	}, timedRun(func() {
		post(twin + "pause")
		post(twin + "unpause")
	}, func() {}))
}

// BenchmarkStateClaim times the first request of a tenant whose state is in the cache against that of one with no files.
func BenchmarkStateClaim(b *testing.B) {
	flat := smallFiles()
	flat.name, flat.dirs = "flat", 0
	for _, state := range []shape{smallFiles(), flat, largeFile()} {
		b.Run(state.name, func(b *testing.B) {
			s3, image := s3server.Start(b), suite.Image(b, suite.AppImage(b))
			s := pools.With(b, suite.NewServer(b, ""), "image: "+image+"\nroute: {host: '{tenant}.test', tenants: any}"+syncTo(s3))
			s.Serve()
			state.write(b, s.Claim("cached"))
			s.Release("cached")
			s.AwaitWarm(1)

			claim := func(tenant string) func() time.Duration {
				return timedRun(func() { get(b, s.Server, tenant+".test") }, func() {
					s.Release(tenant)
					s.AwaitWarm(1)
				})
			}
			compareTo(b, "empty", claim("cached"), claim("empty"))
			state.check(b, s.Claim("cached"))
		})
	}
}
