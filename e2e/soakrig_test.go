package e2e

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pools"
	"dormouse/internal/testenv/s3server"
	"dormouse/provider"
)

var (
	longSoak = flag.Bool("soak", false, "run the long form of the soak tests")
	soakSeed = flag.Uint64("soak-seed", 1, "the seed of their clients' pauses, and of the order of faults")
)

// soakSize is how much a soak does.
type soakSize struct {
	// each is the number of services, and of tenants.
	each, requests, sleeps int
	// A fault lasts for span, or for longSpan if it has timeouts to outlast.
	span, longSpan time.Duration
}

func chosenSize() soakSize {
	if *longSoak {
		return soakSize{each: 20, requests: 100_000, sleeps: 2000, span: 5 * time.Second, longSpan: 65 * time.Second}
	}
	return soakSize{each: 2, requests: 1000, sleeps: 20, span: 1500 * time.Millisecond, longSpan: 2 * time.Second}
}

// A service pauses or stops after a second. A tenant pauses
// after one, stops after two and is released after three.
const (
	soakDefaults = "defaults: {idle_timeout: 1s, stop_timeout: 1s, show_details: true}\n"
	soakWorkload = `route: {host: "{tenant}.notes.example.com", scheme: h2c}
sleep: {stop_method: pause, stop_after: 2s, stop_timeout: 1s}
pool: {min_size: 1, max_size: 50, file_idle_ttl: 3s}
deploy: {resources: {limits: {memory: 64m}}}
`
)

// soak is a server between clients that aim at the moment of sleep, and an engine and a sink that can be made to fail.
type soak struct {
	*tenantServer
	soakSize
	random       *rand.Rand
	engine, sink *relay
	// volume holds the data directory.
	volume   string
	services []string
	sleepers []*sleeper
	// lives are the server's processes, past and present.
	lives []*testenv.Daemon
}

func newSoak(t *testing.T, volume string) *soak {
	t.Helper()
	h := &host{docker: testenv.NeedDocker(t), Server: suite.NewServer(t, soakDefaults), t: t}
	h.Binary = suite.Dormouse(t, "-overlay=testdata/goroutines/overlay.json")
	image := suite.Image(t, testenv.Image{Name: "soak", Copy: map[string]string{"/app": suite.SoakApp(t)}, Changes: []string{`ENTRYPOINT ["/app"]`, "EXPOSE 80"}})
	bucket := s3server.Start(t).Settings()
	s := &soak{
		soakSize: chosenSize(), random: rand.New(rand.NewPCG(*soakSeed, 0)), volume: volume,
		engine: relayEngine(t, h.Server), sink: newRelay(t, "tcp", strings.TrimPrefix(bucket.Endpoint, "http://")),
	}
	bucket.Endpoint = s.sink.URL
	workload := fmt.Sprintf("image: %s\n%ssync: {sink: %s, policy: {interval: 2s}, retention: 2}\n", image, soakWorkload, pools.S3(bucket))
	s.tenantServer = &tenantServer{Server: pools.With(t, h.Server, workload), t: t, docker: h.docker}
	testenv.Check(t, os.Symlink(volume, s.Data()))

	network := h.docker.Network(t)
	for i := range s.each {
		s.addService(h, i, "--network", network, "--memory", "64m", image)
	}
	h.create("impatient", "proxy.aliases=impatient proxy.wake_timeout=1s proxy.stop_method=kill", "--network", network, image)
	s.start()
	for i := range s.each {
		s.sleepers = append(s.sleepers, s.newTenant(fmt.Sprint("t", i)))
	}
	return s
}

func (s *soak) newSleeper(name, host string) *sleeper {
	return &sleeper{
		name: name, front: s.HTTP, host: host, grpcHost: host, moments: []time.Duration{time.Second},
		http: &http.Client{Transport: &http.Transport{}}, sent: map[string]bool{},
	}
}

func (s *soak) addService(h *host, i int, args ...string) {
	alias, dir, port := fmt.Sprint("s", i), s.t.TempDir(), testenv.FreePort(s.t)
	labels := fmt.Sprintf("proxy.aliases=@,@-grpc,@-tcp proxy.schemes=http,h2c,tcp proxy.ports=80,80,%d:81 proxy.@-tcp.bind=127.0.0.1 proxy.stop_method=%s",
		port, stopMethodOf(i))
	container := h.create(alias, strings.ReplaceAll(labels, "@", alias), append([]string{"--volume", dir + ":/state"}, args...)...)
	service := s.newSleeper(alias, alias)
	service.grpcHost, service.tcp = alias+"-grpc", fmt.Sprint("127.0.0.1:", port)
	service.journal = func() string { return s.readJournal(dir) }
	s.services, s.sleepers = append(s.services, container), append(s.sleepers, service)
}

// stopMethodOf has one service in four stop. More would keep the engine too busy to pause any on time.
func stopMethodOf(service int) config.StopMethod {
	if service%4 == 1 {
		return config.Stop
	}
	return config.Pause
}

func (s *soak) newTenant(id string) *sleeper {
	s.Claim(id)
	tenant := s.newSleeper(id, id+".notes.example.com")
	tenant.moments = append(slices.Repeat(tenant.moments, 22), 2*time.Second, 3*time.Second)
	tenant.journal = func() string { // as the sink has it
		dir := s.t.TempDir()
		s.Do("tenant", "export", id, dir, "--snapshot", string(s.snapshots(id)[0].ID))
		return s.readJournal(dir)
	}
	return tenant
}

func (s *soak) readJournal(dir string) string {
	journal, err := os.ReadFile(filepath.Join(dir, "journal"))
	testenv.Check(s.t, err)
	return string(journal)
}

func (s *soak) start() {
	s.Serve()
	s.lives = append(s.lives, s.Daemon)
}

func (s *soak) kill() { _ = s.Stop(syscall.SIGKILL) }

// log returns all that the server has logged, in all its lives.
func (s *soak) log() string {
	var all strings.Builder
	for _, life := range s.lives {
		all.WriteString(life.Output())
	}
	return all.String()
}

// underTraffic runs during between a first and a last burst for each sleeper.
func (s *soak) underTraffic(during func()) {
	stop := make(chan struct{})
	var visitors sync.WaitGroup
	defer visitors.Wait()
	defer close(stop)
	for _, sleeper := range s.sleepers {
		random := rand.New(rand.NewPCG(s.random.Uint64(), 0))
		visitors.Go(func() { sleeper.visit(s.t.Context(), random, stop) })
	}
	during()
}

// awaitRecovery waits until each sleeper has served a whole burst that began after this call.
func (s *soak) awaitRecovery() {
	since := time.Now()
	for _, sleeper := range s.sleepers {
		for well := false; !well; time.Sleep(10 * time.Millisecond) {
			sleeper.locked(func() { well = sleeper.wellSince.After(since) })
			if time.Since(since) > 2*clientLimit {
				s.t.Fatalf("%s does not recover; the failures are %v", sleeper.name, s.takeFailures())
			}
		}
	}
}

// takeFailures returns the failures since it was last called.
func (s *soak) takeFailures() (failures []failure) {
	for _, sleeper := range s.sleepers {
		sleeper.locked(func() { failures, sleeper.failures = append(failures, sleeper.failures...), nil })
	}
	return failures
}

// running lists the containers that run or are paused, each as the engine has it.
func (s *soak) running() []string {
	return strings.Fields(s.docker.Do(s.t, "ps", "--quiet", "--filter", "label="+s.Scope) + "\n" +
		s.docker.Do(s.t, "ps", "--quiet", "--filter", "label="+provider.InstallationLabel+"="+s.Installation()))
}
