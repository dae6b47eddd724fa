//nolint:thelper // the methods of cluster are subtests, not helpers
package swarm_test

import (
	"errors"
	"flag"
	"slices"
	"strings"
	"sync"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/provider"
	"dormouse/provider/internal/contract"
	"dormouse/provider/swarm"
)

var suite testenv.Suite

func TestMain(m *testing.M) {
	defer suite.Close()
	// These tests mostly wait, so more of them fit side by side than there are cores.
	if err := flag.Set("test.parallel", "8"); err != nil {
		panic(err)
	}
	m.Run()
}

func open(t *testing.T, host string) *swarm.Provider {
	t.Helper()
	p, err := swarm.New(config.Swarm{Host: host}, config.Docker{})
	testenv.Check(t, err)
	t.Cleanup(func() { p.Close() })
	return p
}

// cluster is a manager and a worker, which have the test app's image.
type cluster struct {
	manager, worker testenv.Node
	image           string
}

// create makes a service with flags, which are separated by spaces, and returns its id.
func (c cluster) create(t *testing.T, flags string, args ...string) string {
	t.Helper()
	create := "service create --detach --no-resolve-image --endpoint-mode dnsrr --name " + testenv.Unique("app")
	id := c.manager.Do(t, slices.Concat(strings.Fields(create+" "+flags), []string{c.image}, args)...)
	t.Cleanup(func() { c.manager.Do(t, "service", "rm", id) })
	return id
}

func (c cluster) show(t *testing.T, id, template string) string {
	t.Helper()
	return c.manager.Do(t, "service", "inspect", "--format", template, id)
}

func inspect(t *testing.T, p provider.Provider, id string) provider.Container {
	t.Helper()
	c, err := p.Inspect(t.Context(), id)
	testenv.Check(t, err)
	return c
}

func failsWith(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("error = %v; want one with %q", err, text)
	}
}

func TestOnTwoEngines(t *testing.T) {
	t.Parallel()
	nodes := testenv.StartSwarm(t, 2)
	c := cluster{nodes[0], nodes[1], testenv.Distribute(t, nodes, suite.AppImage(t))}
	for name, test := range map[string]func(*testing.T, *swarm.Provider){
		"contract":                               c.passesContract,
		"the replica count is kept":              c.keepsReplicaCount,
		"a racing update is not lost":            c.losesNoUpdate,
		"a task that is not restarted runs anew": c.startsWhatWasAbandoned,
		"a start says why it failed":             c.explainsFailedStarts,
		"only a healthy task is a replica":       c.waitsForHealth,
		"the host's network":                     c.findsHostNetwork,
		"other modes are refused":                c.refusesOtherModes,
		"a worker says that it is no manager":    c.knowsAWorker,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, open(t, c.manager.Host))
		})
	}
}

func (c cluster) passesContract(t *testing.T, _ *swarm.Provider) {
	contract.Run(t, func(t *testing.T, args ...string) contract.Subject {
		t.Helper()
		return contract.Subject{
			Open: func() provider.Provider { return open(t, c.manager.Host) },
			// The grace is the service's own, whatever a stop asks for.
			ID:  c.create(t, "--replicas 0 --publish mode=host,target=80 --stop-grace-period 1s --restart-delay 1h", args...),
			App: "/app", Port: 80,
			Lacks: contract.Lacks{Pause: true, Exec: true, Signals: true, StopCodes: true},
		}
	})
}

func (c cluster) keepsReplicaCount(t *testing.T, p *swarm.Provider) {
	id := c.create(t, "--replicas 2 --replicas-max-per-node 1 --publish mode=host,target=80 --label kept=yes")
	awaitBoth := func() {
		var replicas []provider.Container
		testenv.Eventually(t, "two tasks run", func() bool { replicas = inspect(t, p, id).Replicas; return len(replicas) == 2 })
		var hosts []string
		for _, replica := range replicas {
			address, err := replica.Address("", config.Port{Number: 80})
			testenv.Check(t, err)
			hosts = append(hosts, address.Host)
		}
		slices.Sort(hosts)
		if !slices.Equal(hosts, []string{c.manager.IP, c.worker.IP}) {
			t.Errorf("the tasks are at %v", hosts)
		}
	}
	awaitBoth()
	for range 2 { // the second must not remember zero
		testenv.Check(t, p.Stop(t.Context(), id, "", 0))
	}
	for _, node := range []testenv.Node{c.manager, c.worker} {
		if left := node.Do(t, "ps", "--quiet", "--filter", "label=com.docker.swarm.service.id="+id); left != "" {
			t.Errorf("%s still runs %s", node.Name, left)
		}
	}
	if got := c.show(t, id, "{{.Spec.Mode.Replicated.Replicas}} {{.Spec.Labels}}"); got != "0 map[dormouse.replicas:2 kept:yes]" {
		t.Errorf("asleep, the service has %s", got)
	}
	testenv.Check(t, open(t, c.manager.Host).Start(t.Context(), id))
	awaitBoth()
}

func (c cluster) losesNoUpdate(t *testing.T, p *swarm.Provider) {
	id := c.create(t, "--replicas 3 --constraint node.hostname==none")
	var stops sync.WaitGroup
	for range 8 {
		stops.Go(func() {
			if err := p.Stop(t.Context(), id, "", 0); err != nil {
				t.Error(err)
			}
		})
	}
	stops.Wait()
	if got := c.show(t, id, "{{.Spec.Mode.Replicated.Replicas}} {{.Spec.Labels}}"); got != "0 map[dormouse.replicas:3]" {
		t.Errorf("the service has %s", got)
	}
}

func (c cluster) startsWhatWasAbandoned(t *testing.T, p *swarm.Provider) {
	id := c.create(t, "--replicas 0 --restart-condition none", "-exit", "0")
	for runs := 1; runs <= 2; runs++ {
		testenv.Check(t, p.Start(t.Context(), id))
		testenv.Eventually(t, "it has run once more, and Swarm has let it be", func() bool {
			return strings.Count(c.manager.Do(t, "service", "ps", "--format", "{{.DesiredState}} {{.CurrentState}}", id), "Shutdown Complete") == runs
		})
		if got := inspect(t, p, id); got.State != provider.Stopped || got.ExitCode != 0 {
			t.Errorf("it is %s, with code %d", got.State, got.ExitCode)
		}
	}
}

func (c cluster) explainsFailedStarts(t *testing.T, p *swarm.Provider) {
	absent := c
	absent.image = "localhost/absent"
	failsWith(t, p.Start(t.Context(), absent.create(t, "--replicas 0")), "No such image")
	failsWith(t, p.Start(t.Context(), c.create(t, "--replicas 0 --constraint node.hostname==none")), "no suitable node")
}

func (c cluster) waitsForHealth(t *testing.T, p *swarm.Provider) {
	image := suite.AppImage(t)
	image.Name, image.Changes = "checked", append(image.Changes, `HEALTHCHECK --interval=500ms --retries=1000 CMD ["/app", "check"]`)
	c.image = testenv.Distribute(t, []testenv.Node{c.manager}, image)
	id := c.create(t, "--replicas 0 --constraint node.role==manager", "-boot", "2s")
	testenv.Check(t, p.Start(t.Context(), id))
	container := c.manager.Do(t, "ps", "--quiet", "--filter", "label=com.docker.swarm.service.id="+id)
	if health := c.manager.Inspect(t, container, "{{.State.Health.Status}}"); health != "healthy" {
		t.Errorf("it was started, but is %s", health)
	}
}

func (c cluster) findsHostNetwork(t *testing.T, p *swarm.Provider) {
	id := c.create(t, "--replicas 0 --network host --constraint node.role==worker")
	if got := inspect(t, p, id).Networks; len(got) != 1 || got[0].Names[0] != "host" {
		t.Errorf("asleep, it is on %+v", got)
	}
	testenv.Check(t, p.Start(t.Context(), id))
	service := inspect(t, p, id)
	if got, err := service.Address("", config.Port{Number: 80}); got.String() != c.worker.IP+":80" {
		t.Errorf("address = %v, %v", got, err)
	}
}

func (c cluster) refusesOtherModes(t *testing.T, p *swarm.Provider) {
	for mode, text := range map[string]string{"global": "a global service", "replicated-job": "a job", "global-job": "a job"} {
		id := c.create(t, "--constraint node.hostname==none --mode "+mode)
		failsWith(t, inspect(t, p, id).Obstacle, text)
		failsWith(t, p.Start(t.Context(), id), text)
		failsWith(t, p.Stop(t.Context(), id, "", 0), text)
	}
}

func (c cluster) knowsAWorker(t *testing.T, _ *swarm.Provider) {
	p := open(t, c.worker.Host)
	_, err := p.List(t.Context())
	for _, err := range []error{err, p.Watch(t.Context(), func(provider.Event) { t.Error("it connected") })} {
		failsWith(t, err, "no Swarm manager")
		if !errors.Is(err, provider.ErrUnavailable) {
			t.Errorf("%v is not ErrUnavailable", err)
		}
	}
}
