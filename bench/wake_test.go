package bench

import (
	"slices"
	"testing"

	"dormouse/internal/testenv"
)

// BenchmarkWake times a whole request to a sleeping container against the bare
// call that starts or resumes its twin.
func BenchmarkWake(b *testing.B) {
	checked := suite.AppImage(b)
	checked.Name, checked.Changes = "checked", append(checked.Changes, `HEALTHCHECK --interval=10s CMD ["/app", "check"]`)
	for _, test := range []struct {
		name, sleep, wake string
		image             testenv.Image
		flags             []string
	}{
		{"stop", "stop", "start", suite.AppImage(b), nil},
		{"pause", "pause", "unpause", suite.AppImage(b), nil},
		{"healthcheck", "stop", "start", checked, []string{"-boot", "500ms"}},
	} {
		b.Run(test.name, func(b *testing.B) {
			docker, s, post := testenv.NeedDocker(b), suite.NewServer(b, ""), bareEngine(b)
			args := append([]string{suite.Image(b, test.image)}, test.flags...)
			docker.Create(b, "ours", slices.Concat(s.Labels("proxy.aliases=app", "proxy.stop_method="+test.sleep), args)...)
			twin := "/containers/" + docker.Create(b, "twin", args...) + "/"
			s.Serve()

			ours := timedRun(func() { get(b, s, "app") }, func() { s.Do("sleep", "app") })
			ours()
			post(twin + "start")
			post(twin + test.sleep)
			compare(b, ours, timedRun(func() { post(twin + test.wake) }, func() { post(twin + test.sleep) }))
		})
	}
}
