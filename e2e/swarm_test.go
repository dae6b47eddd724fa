package e2e

import (
	"bufio"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"dormouse/internal/testenv"
)

var swarmUpdates = flag.Bool("swarm-updates", false, "also replace the server and the tasks in TestSwarmStack")

// stackChanges fits the example to images made here, and to one node without a database.
// Each of the wiki's tasks serves its own /etc, and so tells its host name.
const stackChanges = `version: "3.8"
services:
  dormouse:
    command: [serve, --drain-timeout, "0", --workloads, /workloads]
    configs: [{source: notes, target: /workloads/notes.yaml}]
    ports: [{mode: host, published: 8000, target: 8000}]
    deploy: {update_config: {delay: 0s}}
  database:
    deploy: {replicas: 0}
  wiki:
    image: %[1]s
    command: [-linger, 500ms]
    environment: {STATE_DIR: /etc}
    labels: {proxy.aliases: misplaced}
    deploy:
      restart_policy: {delay: 1s}
      labels: {proxy.aliases: "wiki,raw", proxy.raw.scheme: tcp, proxy.raw.port: "8000:80"}
  redis:
    image: %[1]s
configs:
  notes: {file: %[2]s}
`

// swarmStack is the example's, on a manager and a worker. Dormouse runs on the first.
type swarmStack struct {
	t       *testing.T
	nodes   []testenv.Node
	manager testenv.Node
}

func deployStack(t *testing.T) *swarmStack {
	t.Helper()
	nodes := testenv.StartSwarm(t, 2)
	s := &swarmStack{t, nodes, nodes[0]}
	image := testenv.Distribute(t, nodes[:1], testenv.Image{
		Name: "dormouse", Copy: map[string]string{"/dormouse": suite.Dormouse(t)}, Changes: []string{`ENTRYPOINT ["/dormouse"]`},
	})
	app, dir := testenv.Distribute(t, nodes, suite.AppImage(t)), t.TempDir()
	workload := writeFile(t, dir, "notes.yaml", "image: "+app+`
route: {host: "{tenant}.notes.example.com", port: 80, tenants: any}
pool: {min_size: 0}`)
	changes := writeFile(t, dir, "changes.yaml", fmt.Sprintf(stackChanges, app, workload))
	s.manager.Do(t, "network", "create", "--driver", "bridge", "--scope", "swarm", "dormouse-gateway")
	testenv.Run(t, "env", "DORMOUSE_IMAGE="+image, "DATABASE_PASSWORD=unused", "docker", "--host", s.manager.Host,
		"stack", "deploy", "--resolve-image", "never", "-c", "../examples/swarm/stack.yaml", "-c", changes, "edge")
	return s
}

// dormouse runs a command in the server's task, and returns its output however it ends.
func (s *swarmStack) dormouse(args ...string) string {
	id := s.manager.Do(s.t, "ps", "--quiet", "--filter", "name=edge_dormouse")
	out, _ := exec.Command("docker", append([]string{"--host", s.manager.Host, "exec", id, "/dormouse"}, args...)...).CombinedOutput()
	return string(out)
}

func (s *swarmStack) update(service, flags string) {
	s.t.Helper()
	s.manager.Do(s.t, strings.Fields("service update --detach --no-resolve-image "+flags+" edge_"+service)...)
}

func (s *swarmStack) replicas(service string) string {
	s.t.Helper()
	return s.manager.Do(s.t, "service", "inspect", "--format", "{{.Spec.Mode.Replicated.Replicas}}", "edge_"+service)
}

func (s *swarmStack) request(method, host, path, body string) testenv.Answer {
	req, err := http.NewRequestWithContext(s.t.Context(), method, "http://"+s.manager.IP+path, strings.NewReader(body))
	if err != nil {
		return testenv.Answer{Body: err.Error()}
	}
	req.Host = host
	return testenv.Send(req)
}

// ask returns the host name of the wiki's task that answers.
func (s *swarmStack) ask() testenv.Answer {
	return s.request(http.MethodGet, "wiki.example.com", "/files/hostname", "")
}

// awaitTasks waits until requests are spread evenly over n tasks, and returns their host names.
func (s *swarmStack) awaitTasks(n int) map[string]int {
	s.t.Helper()
	shares := map[string]int{}
	testenv.Eventually(s.t, fmt.Sprint(n, " tasks share the requests"), func() bool {
		clear(shares)
		for range 2 * n {
			answer := s.ask()
			if answer.Status != http.StatusOK {
				s.t.Fatalf("got %+v", answer)
			}
			shares[answer.Body]++
		}
		for _, share := range shares {
			if share != 2 {
				return false
			}
		}
		return true
	})
	return shares
}

// stream opens a connection by the TCP route, and returns a way to ask the task at its end for its host name.
func (s *swarmStack) stream() func() string {
	s.t.Helper()
	conn, err := net.Dial("tcp", s.manager.IP+":8000")
	testenv.Check(s.t, err)
	s.t.Cleanup(func() { conn.Close() })
	answers := bufio.NewReader(conn)
	return func() string {
		s.t.Helper()
		fmt.Fprint(conn, "GET /files/hostname HTTP/1.1\r\nHost: raw\r\n\r\n")
		res, err := http.ReadResponse(answers, nil)
		testenv.Check(s.t, err)
		defer res.Body.Close()
		name, err := io.ReadAll(res.Body)
		testenv.Check(s.t, err)
		return string(name)
	}
}

// underLoad fails the test if a request fails while change runs.
func (s *swarmStack) underLoad(change func()) {
	s.t.Helper()
	var done atomic.Bool
	var client sync.WaitGroup
	defer client.Wait()
	defer done.Store(true)
	client.Go(func() {
		for ; !done.Load(); time.Sleep(10 * time.Millisecond) {
			// Unlike the path of a file, this one tells if the task has had its signal to stop.
			if answer := s.request(http.MethodGet, "wiki.example.com", "/", ""); answer.Status != http.StatusOK {
				s.t.Errorf("got %+v", answer)
			}
		}
	})
	change()
}

func TestSwarmStack(t *testing.T) {
	t.Parallel()
	s := deployStack(t)
	awaitStatus := func(text string, args ...string) {
		t.Helper()
		testenv.Eventually(t, "the status has "+text, func() bool { return strings.Contains(s.dormouse(append([]string{"status"}, args...)...), text) })
	}
	awaitStatus(`"state":"ready"`, "edge_wiki", "--json")
	s.awaitTasks(2)
	contains(t, s.manager.Do(t, "service", "ps", "--format", "{{.Node}}", "edge_wiki"), "node1", "node2")
	contains(t, s.dormouse("check"), "it is a task of the Swarm service edge_wiki")
	want(t, strings.Contains(s.dormouse("status"), "misplaced"), false)

	t.Log("a tenant runs on the node's own engine")
	want(t, s.request(http.MethodPut, "acme.notes.example.com", "/files/note", "kept"), ok(""))
	want(t, s.dormouse("tenant", "read", "acme", "note"), "kept")

	t.Log("a changed label applies, and the service sleeps with its dependency")
	s.update("wiki", "--label-add proxy.idle_timeout=1s")
	awaitStatus(`"state":"napping"`, "edge_wiki", "--json")
	awaitStatus(`"state":"napping"`, "edge_redis", "--json")
	want(t, s.replicas("wiki")+s.replicas("redis"), "00")

	if *swarmUpdates {
		t.Log("the server is replaced")
		before := s.manager.Do(t, "ps", "--quiet", "--filter", "name=edge_dormouse")
		s.update("dormouse", "--force")
		testenv.Eventually(t, "the old one has gone", func() bool { return !strings.Contains(s.manager.Do(t, "ps", "--quiet"), before) })
	}

	t.Log("a pause is refused, and a request wakes it to its former count")
	s.update("wiki", "--label-add proxy.stop_method=pause")
	awaitStatus("cannot be paused")
	contains(t, s.dormouse("check"), "proxy.stop_method", "cannot be paused")
	want(t, s.ask().Status, http.StatusOK)
	want(t, s.replicas("wiki")+s.replicas("redis"), "21")
	s.awaitTasks(2)

	t.Log("tasks come and go, and a stream to one that stays goes on")
	stream := s.stream()
	stays := stream()
	s.underLoad(func() {
		for _, node := range s.nodes {
			for id := range strings.FieldsSeq(node.Do(t, "ps", "--quiet", "--filter", "name=edge_wiki")) {
				if !strings.HasPrefix(stays, id) {
					node.Do(t, "kill", id)
				}
			}
		}
		s.update("wiki", "--replicas 3")
		testenv.Eventually(t, "three tasks answer", func() bool {
			names := map[string]bool{}
			for range 12 {
				names[s.ask().Body] = true
			}
			return len(names) == 3
		})
	})
	want(t, s.awaitTasks(3)[stays], 2)
	want(t, stream(), stays)

	if *swarmUpdates {
		t.Log("no request fails in a rolling update")
		s.underLoad(func() {
			s.update("wiki", "--force --update-monitor 1s")
			testenv.Eventually(t, "the update is complete", func() bool {
				return strings.Contains(s.manager.Do(t, "service", "inspect", "--format", "{{json .UpdateStatus}}", "edge_wiki"), `"completed"`)
			})
		})
		want(t, s.awaitTasks(3)[stays], 0)
	}
}
