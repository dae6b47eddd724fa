package bench

import (
	"encoding/json"
	"fmt"
	"testing"

	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pools"
)

// BenchmarkClaim times the first request of a new tenant against the bare calls
// that create and start a container of the same image.
func BenchmarkClaim(b *testing.B) {
	for _, depth := range []string{"created", "gated", "running"} {
		b.Run(depth, func(b *testing.B) {
			docker, image, post := testenv.NeedDocker(b), suite.Image(b, suite.AppImage(b)), bareEngine(b)
			s := pools.With(b, suite.NewServer(b, ""), fmt.Sprintf("image: %s\nroute: {host: '{tenant}.test', tenants: any}\npool: {warm: %s}", image, depth))
			s.Serve()
			s.AwaitWarm(1)

			tenants := 0
			ours := timedRun(func() { get(b, s.Server, fmt.Sprint("t", tenants, ".test")) }, func() {
				s.Do("tenant", "delete", fmt.Sprint("t", tenants))
				tenants++
				s.AwaitWarm(1)
			})
			twin := testenv.Unique("twin")
			request, err := json.Marshal(map[string]string{"Image": image})
			testenv.Check(b, err)
			compare(b, ours, timedRun(func() {
				post("/containers/create?name="+twin, request...)
				post("/containers/" + twin + "/start")
			}, func() { docker.Do(b, "rm", "--force", twin) }))
		})
	}
}
